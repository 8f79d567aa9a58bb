"""Reading a sounding, in whatever form it comes, as a table of five columns."""

from .readings import read_sounding, read_table

__all__ = ["read_sounding", "read_table"]
