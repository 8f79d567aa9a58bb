"""A field whose kernel has unknown lengths or variances. Their scores lead its coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array
from .._base.distributions import is_distribution, read_distribution
from ..kernels import _Stationary, _Sum, _terms_of
from .covariance import Kernel
from .hyperparameter import Hyperparameter, with_distinct_names
from .large import Factor
from .lengths import Table, Tabulated, likely_error
from .maps import Map
from .quantiles import LogQuantiles, Quantiles, tabulated


class Term(eqx.Module):
    """One kernel of a sum. Its `lengths` and then any variance have scores from `first` on."""

    root: Map | Table
    positions: Int[Array, " own"]
    variance: Quantiles | LogQuantiles | None
    scale: Float[Array, "*point"]
    first: int = eqx.field(static=True)
    lengths: int = eqx.field(static=True)

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        whitened, scores = coefficients[:, self.positions], coefficients[:, self.first :]
        if isinstance(self.root, Table):
            field = self.scale * self.root(whitened, scores[:, : self.lengths])
        else:
            field = self.scale * self.root(whitened)
        if self.variance is None:
            return field
        variance = self.variance(scores[:, self.lengths : self.lengths + 1])
        is_log = isinstance(self.variance, LogQuantiles)
        return field * (jnp.exp(variance / 2) if is_log else jnp.sqrt(variance))


class HierarchicalMap(Map):
    terms: tuple[Term, ...]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        return jnp.sum(jnp.stack([term(coefficients) for term in self.terms]), axis=0)

    def normalised(self) -> tuple[Map, np.ndarray]:
        unit = np.asarray(max(term.scale.max() for term in self.terms))
        terms = (eqx.tree_at(lambda term: term.scale, t, t.scale / unit) for t in self.terms)
        return HierarchicalMap(tuple(terms)), unit


def has_unknowns(kernel: Kernel) -> bool:
    return any(
        isinstance(term, _Stationary) and is_distribution((term.length, term.variance))
        for term in _terms_of(kernel)
    )


class Hierarchy(NamedTuple):
    factor: Factor
    hyperparameters: tuple[Hyperparameter, ...]


def hierarchy(
    kernel: Kernel,
    factorise: Callable[[Kernel], Factor],
    tabulate: Callable[[_Stationary, Quantiles], Tabulated],
) -> Hierarchy:
    """Factorise a kernel whose lengths or variances may be unknown.

    The known kernels of a sum make one field, and each other kernel a field of its own.
    """
    if not has_unknowns(kernel):
        return Hierarchy(factorise(kernel), ())
    terms = list(enumerate(_terms_of(kernel)))
    known = tuple(term for _, term in terms if not has_unknowns(term))
    fields: list[tuple[int, Any]] = [pair for pair in terms if has_unknowns(pair[1])]
    fields += [(0, _Sum(known))] if known else []
    parts: list[dict[str, Any]] = []
    spectra, errors, named, count = [], [], [], 0
    for number, term in fields:
        inferred = {
            name: _hyperparameter(name, getattr(term, name))
            for name in ("length", "variance")
            if is_distribution(getattr(term, name, None))
        }
        variance = inferred["variance"].quantiles if "variance" in inferred else None
        typical = getattr(term, "variance", 1.0) if variance is None else variance.median.item()
        root: Map | Table
        if "length" in inferred:
            eigenvalues, root, at_knots = tabulate(term, inferred["length"].quantiles)
            inferred["length"], unit = inferred["length"]._replace(errors=at_knots), np.ones(())
            errors.append(likely_error(at_knots))
        else:
            eigenvalues, linear, error = factorise(term._with(variance=1.0) if inferred else term)
            root, unit = linear.normalised()
            errors.append(error)
        lengths = inferred["length"].size if "length" in inferred else 0
        parts.append(
            {"root": root, "scale": np.asarray(unit * typical**0.5), "first": count}
            | {"lengths": lengths, "variance": variance and _relative(variance)}
        )
        spectra.append(typical * eigenvalues)
        named += [(str(number), hyperparameter) for hyperparameter in inferred.values()]
        count += lengths + (variance is not None)
    merged, positions = merged_spectra(spectra)
    built = (
        Term(positions=places + count, **part)
        for places, part in zip(positions, parts, strict=True)
    )
    eigenvalues = np.append(np.full(count, merged[0]), merged)
    factor = Factor(eigenvalues, HierarchicalMap(tuple(built)), max(errors))
    return Hierarchy(factor, with_distinct_names(named))


def merged_spectra(spectra: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return all the eigenvalues, descending, and where each spectrum's went."""
    merged = np.concatenate(spectra)
    order = np.argsort(-merged, kind="stable")
    edges = np.cumsum([len(spectrum) for spectrum in spectra[:-1]], dtype=int)
    return merged[order], np.split(np.argsort(order), edges)


def _relative(variance: Quantiles) -> Quantiles | LogQuantiles:
    """Divide a variance by its median, whose root is the unit of the latent field.

    A vague variance is held in logs.
    """
    if not variance.is_vague:
        return variance.relative()
    median, limits = variance.median.item(), jnp.finfo(jnp.result_type(float))
    # Within these limits, an sd can be half of the precision's decades to either side of 1.
    if not float(limits.tiny) < median < float(limits.max):
        raise ValueError(
            f"`variance` is so vague that its median is {median:.1e}, and {limits.dtype} cannot "
            "hold fields on that scale beside ordinary ones. Use scipy.stats.loguniform over the "
            "range that is plausible."
        )
    return variance.logs(median)


def _hyperparameter(name: str, value: Any) -> Hyperparameter:
    distribution = read_distribution(name, value)
    return Hyperparameter(name, tabulated(name, distribution), distribution.shape)
