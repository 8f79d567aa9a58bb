"""ArviZ, an optional extra."""

from typing import TYPE_CHECKING, Any

from .._checks import optional_module
from .datasets import arviz_groups

if TYPE_CHECKING:
    from .result import Result


def to_arviz(result: "Result") -> Any:
    arviz = optional_module("arviz", "arviz")
    groups = arviz_groups(result)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(groups)
