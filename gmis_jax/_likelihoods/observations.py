"""A data set, and a model's output matched to it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import squeezed
from .._base.conversion import as_floats, real_array
from .._base.coordinates import title_of
from .._base.labels import aligned, labels_of
from .._base.units import Target


class Observations:
    """One data set, with its labels and its unit.

    `values` has no axis of length 1. Only the flat entries that are `observed` count.
    """

    def __init__(self, name: str, data: Any) -> None:
        self.name, self.labels, self.target = name, labels_of(data), Target.set_by(name, data)
        values = real_array(name, data, self.target, allow_nan=True)
        self.title = title_of(data)
        self.given_shape = values.shape
        self.values = values.reshape(squeezed(values.shape) or (1,))
        self.values.flags.writeable = False
        self.observed = np.ones(values.size, bool)
        self.ignore(np.isnan(values).ravel())

    def ignore(self, is_ignored: np.ndarray) -> None:
        self.observed = self.observed & ~is_ignored
        self.flat = np.where(self.observed, self.values.ravel(), 0)
        if not self.observed.any():
            raise ValueError(
                f"Every value in `{self.name}` is NaN or has infinite noise. Pass at least one "
                "observation."
            )

    def name_prediction(self, index: int) -> str:
        """Return words for the prediction of a flat entry, with its label if it has one."""
        axes = [axis for axis in self.labels or () if len(axis) > 1]
        place: Any = np.unravel_index(index, self.values.shape)
        if len(axes) == len(place):
            place = [axis[position] for axis, position in zip(axes, place, strict=True)]
        return f"output {', '.join(map(str, place))}"

    def matched(self, what: str, value: Any) -> Any:
        """Return `value` in the order of the data's labels, if both have some."""
        return aligned(what, value, self.labels, self.name)

    def predicted(self, output: Any, xp: Any) -> Any:
        """Check what `forward` returned, and flatten it."""
        output = self.target.or_that_of(output).numbers("The predictions", output)
        output = as_array("`forward`", self.matched("The predictions", output), xp)
        if xp is np and output.size == 1 and not np.isfinite(output).all():
            return np.full(self.values.size, output.item())
        got, wanted = squeezed(output.shape), squeezed(self.values.shape)
        if output.size != self.values.size or (got != wanted and min(len(got), len(wanted)) > 1):
            raise ValueError(
                f"`forward` must return one prediction for each entry of `{self.name}`, shape "
                f"{self.values.shape}, but returned shape {output.shape}. Return the predictions "
                "at the observed places only, and mark missing observations with NaN."
            )
        return output.reshape(-1)

    def spread(self, name: str, value: Any, xp: Any = np, by_column: bool = False) -> Any:
        """Broadcast `value` to one value for each entry, flat.

        Fewer values will do if there is only one, or if they go `by_column`.
        """
        shape = self.values.shape
        if value.size == 1 or squeezed(value.shape) == squeezed(shape):
            return xp.broadcast_to(value.reshape(-1), self.values.size)
        for layout in (self.given_shape, shape) if by_column else ():
            pairs = zip(value.shape[::-1], layout[::-1], strict=False)
            if value.ndim <= len(layout) and all(length in (1, whole) for length, whole in pairs):
                return xp.broadcast_to(value, layout).reshape(math.prod(layout))
        raise ValueError(
            f"`{name}` must be one number or have one value per observation, shape {shape}, "
            f"but got shape {value.shape}."
        )

    def with_status(self, predictions: Any, features: Any, xp: Any) -> Any:
        """Mark the features of an impossible field with inf, and of a failed solve with NaN.

        A model marks an impossible field by predictions that are all infinite. Any other
        predictions that are not finite mark a failed solve.
        """
        is_solved = xp.all(xp.isfinite(predictions) | ~self.observed, axis=-1, keepdims=True)
        is_impossible = xp.all(xp.isinf(predictions) | ~self.observed, axis=-1, keepdims=True)
        return xp.where(is_solved, features, xp.where(is_impossible, np.inf, np.nan))


def as_array(whose: str, output: Any, xp: Any) -> Any:
    if output is None or isinstance(output, Mapping):
        raise TypeError(f"{whose} must return an array of numbers, but it returned {output!r}.")
    if labels_of(output) is not None:
        output = np.asarray(output)
    if getattr(output, "dtype", None) == np.dtype(object):
        output = output.tolist()
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(output))
    array = jnp.asarray(output) if is_traced else np.asarray(output)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{whose} must return real predictions, but they are complex. Stack the real and "
            "imaginary parts, and do the same with the data."
        )
    try:
        return array.astype(float) if is_traced else xp.asarray(as_floats(output))
    except (TypeError, ValueError):
        raise TypeError(
            f"{whose} must return an array of numbers, but it returned {output!r}."
        ) from None
