"""Distinct netCDF names for whatever users call their unknowns and data."""

import re
from collections.abc import Iterable, Sequence

# The axes of every draw, and a name that HDF5 takes for the group itself.
_RESERVED = ("chain", "draw", "", ".")
# A path's separator, control characters, what UTF-8 cannot hold, and netCDF's own prefix.
_UNFIT = re.compile(r"[/\x00-\x1f\ud800-\udfff]|_nc4_(?=non_coord_)")


class Namespace:
    """The names that are in use in one group."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)

    def claim(self, wanted: str) -> str:
        """Take the name `wanted`, with as many underscores after it as make it new."""
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted


def variable_names(names: Sequence[str]) -> list[str]:
    """Return a distinct netCDF name for each of the `names`.

    A name that netCDF can hold stays as it is, unless an earlier one is the same.
    """
    namespace, chosen = Namespace(_RESERVED), {}
    needs_change = [bool(_UNFIT.search(name)) or name in _RESERVED for name in names]
    for place in sorted(range(len(names)), key=needs_change.__getitem__):
        chosen[place] = namespace.claim(_UNFIT.sub("_", names[place]))
    return [chosen[place] for place in range(len(names))]
