"""Whether JAX's precision is a noticeable part of anything that the posterior depends on."""

from collections.abc import Iterator

import numpy as np

from .._mixture.components import Components
from .._priors.maps import DiagonalMap
from .._priors.prior import untransformed
from .._priors.unknowns import Unknowns
from .catalogue import CodedWarning, coded

# The rounding error of a log-likelihood at which acceptance odds are off by a few per cent.
_MAX_IN_LOG_LIKELIHOOD = 0.03
# The spacing of the floats, against an sd.
_MAX_SHARE = 0.05
_SWITCH = 'switch to float64 with jax.config.update("jax_enable_x64", True).'


def of_log_likelihoods(values: np.ndarray, dtype: np.dtype) -> Iterator[CodedWarning]:
    size = float(np.median(np.abs(values)))
    error = size * np.finfo(dtype).eps
    if error > _MAX_IN_LOG_LIKELIHOOD:
        otherwise = f" Or {_SWITCH}" if dtype == np.float32 else ""
        yield coded("rounding", size=size, dtype=dtype, error=error, otherwise=otherwise)


def of_predictions(data: np.ndarray, errors: np.ndarray, dtype: np.dtype) -> Iterator[CodedWarning]:
    yield from _checked("the predictions", data, "the noise", errors, dtype)


def of_fields(
    unknowns: Unknowns, mean: np.ndarray, std: np.ndarray, is_traced: bool
) -> Iterator[CodedWarning]:
    """A field is rounded if a JAX function sees it: a transform, or any if it `is_traced`."""
    median, low, high = (unknowns.latents.split(row) for row in unknowns.typical)
    for number, prior in enumerate(unknowns.priors):
        width = (high[number] - low[number]) / 2
        if untransformed(prior) is not prior:
            # A transform may have levels on purpose, so only what it is given can be judged.
            sizes, spreads, against = median[number], width, "the prior's sd"
        elif is_traced:
            sizes, spreads = (unknowns.layout.split(part)[number].ravel() for part in (mean, std))
            against = "the posterior's sd"
        else:
            continue
        own_map, unit = prior._latent
        # Where a field is pinned, its variance is only rounding.
        varies = unit > (0 if isinstance(own_map, DiagonalMap) else 1e-7 * unit.max())
        for warning in _checked(
            "the unknowns", sizes[varies], against, spreads[varies], unknowns.dtype
        ):
            yield warning
            return


def of_coefficients(components: Components, dtype: np.dtype) -> Iterator[CodedWarning]:
    """They are in JAX's precision, whatever the model is."""
    narrowest = np.array([components.main.stds.min(initial=1)])
    yield from _checked(
        "the prior's coefficients", np.ones(1), "the posterior's sd", narrowest, dtype
    )


def _checked(
    what: str, sizes: np.ndarray, against: str, spreads: np.ndarray, dtype: np.dtype
) -> Iterator[CodedWarning]:
    spacings = np.abs(sizes) * float(np.finfo(dtype).eps)
    # Values that rounding has made constant have no spread left to compare with.
    share = np.max(spacings / np.maximum(spreads, spacings / 100 + 1e-300), initial=0)
    if share > _MAX_SHARE:
        remedy = "Subtract a reference value from large quantities, and narrow a very wide prior."
        remedy += f" Or {_SWITCH}" if dtype == np.float32 else " float64 is JAX's finest."
        yield coded(
            "low_precision", dtype=dtype, what=what, share=share, against=against, remedy=remedy
        )
