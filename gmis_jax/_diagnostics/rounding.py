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
# Fits begin to fail when the largest curvature is rounded by so many times the prior's.
_MAX_IN_CURVATURE = 10
_SWITCH = 'switch to float64 with jax.config.update("jax_enable_x64", True).'


def of_log_likelihoods(values: np.ndarray, dtype: np.dtype) -> Iterator[CodedWarning]:
    """Warn if the log-likelihoods are so large that rounding changes the odds of acceptance."""
    size = float(np.median(np.abs(values)))
    error = size * np.finfo(dtype).eps
    if error > _MAX_IN_LOG_LIKELIHOOD:
        otherwise = f" Or {_SWITCH}" if dtype == np.float32 else ""
        yield coded("rounding", size=size, dtype=dtype, error=error, otherwise=otherwise)


def of_predictions(data: np.ndarray, errors: np.ndarray, dtype: np.dtype) -> Iterator[CodedWarning]:
    """Warn if rounding the predictions is a noticeable part of the noise."""
    yield from _checked("the predictions", data, "the noise", errors, dtype)


def of_fields(
    unknowns: Unknowns, mean: np.ndarray, std: np.ndarray, is_traced: bool
) -> Iterator[CodedWarning]:
    """Warn if rounding a field is a noticeable part of its sd.

    A field is rounded if a JAX function sees it: a transform, or any if it `is_traced`.
    """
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
        latent_map, unit = prior._latent
        # Where a field is pinned, its variance is only rounding.
        varies = unit > (0 if isinstance(latent_map, DiagonalMap) else 1e-7 * unit.max())
        for warning in _checked(
            "the unknowns", sizes[varies], against, spreads[varies], unknowns.dtype
        ):
            yield warning
            return


def of_kept(values: np.ndarray, dtype: np.dtype) -> Iterator[CodedWarning]:
    """Warn if the `values` (chain, draw, entry) of a `keep` that needs `dtype` are too coarse."""
    with np.errstate(invalid="ignore"):
        sizes, spreads = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    # A constant may be meant.
    varies = np.isfinite(spreads) & (values != values[:1, :1]).any(axis=(0, 1))
    yield from _checked("what `keep` returns", sizes[varies], "its sd", spreads[varies], dtype)


def of_coefficients(
    components: Components, dtype: np.dtype, has_converged: bool
) -> Iterator[CodedWarning]:
    """Warn if the posterior is too narrow for its coefficients, which are in JAX's precision.

    Rounding spoils warm-up's fits long before it spoils a draw. A poor fit biases nothing, so that
    is reported only of a run that has not converged.
    """
    narrowest, spacing = float(components.main.stds.min(initial=1)), float(np.finfo(dtype).eps)
    if (share := spacing / narrowest) > _MAX_SHARE:
        what, against = "the prior's coefficients", "the posterior's sd"
    elif (share := spacing / narrowest**2) > _MAX_IN_CURVATURE and not has_converged:
        what, against = "the posterior's curvature", "the prior's"
    else:
        return
    remedy = f"The data fix some direction to {narrowest:.0e} of its prior sd, so "
    remedy += _SWITCH if dtype == np.float32 else "narrow the prior, or check the noise level."
    yield coded(
        "low_precision", dtype=dtype, what=what, share=share, against=against, remedy=remedy
    )


def _checked(
    what: str, sizes: np.ndarray, against: str, spreads: np.ndarray, dtype: np.dtype
) -> Iterator[CodedWarning]:
    """Warn if the spacing of the floats at `sizes` is too large a share of the `spreads`."""
    spacings = np.abs(sizes) * float(np.finfo(dtype).eps)
    # Values that rounding has made constant have no spread left to compare with.
    share = np.max(spacings / np.maximum(spreads, spacings / 100 + 1e-300), initial=0)
    if share > _MAX_SHARE:
        remedy = "Subtract a reference value from large quantities, and narrow a very wide prior."
        remedy += f" Or {_SWITCH}" if dtype == np.float32 else " float64 is JAX's finest."
        yield coded(
            "low_precision", dtype=dtype, what=what, share=share, against=against, remedy=remedy
        )
