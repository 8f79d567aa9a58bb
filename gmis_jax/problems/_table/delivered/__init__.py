"""A sounding as it is delivered: an EDI, EMTF XML, J- or Z-file, read through mt-metadata.

mt-metadata refuses a file for a fault in its metadata, and reads a damaged number as zero. So each
format's module checks the data, and hands over a copy that holds nothing else.
"""

from .formats import format_of, read_delivered, suffix_hint

__all__ = ["format_of", "read_delivered", "suffix_hint"]
