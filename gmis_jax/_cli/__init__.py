"""The command `gmis-jax`."""

from .command import main

__all__ = ["main"]
