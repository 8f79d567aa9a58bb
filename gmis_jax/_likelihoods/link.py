"""A branch's log-likelihood as a function of its features, for a geometry that learns those."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import in_batches
from .._base.weights import resample
from .branches import Branch, Structure, Term
from .parts import Law

# Features serve only to speed up warm-up, so those of larger data sets are not kept.
MOST_FEATURES = 4096
_ROWS = 256


class Link(eqx.Module):
    laws: tuple[Law, ...]
    edges: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_least_squares(self) -> bool:
        return all(law.is_least_squares for law in self.laws)

    def __call__(self, features: jax.Array) -> jax.Array:
        return jnp.sum(jnp.stack([law.value(part) for law, part in self._parts(features)]))

    def _parts(self, features: jax.Array) -> list[tuple[Law, jax.Array]]:
        return list(zip(self.laws, jnp.split(features, self.edges), strict=True))

    def values(self, features: np.ndarray) -> np.ndarray:
        return in_batches(lambda rows: _expanded(self, rows)[0], features, _ROWS).astype(float)

    def quadratic(self, features: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return scales and shifts that make the value about −½ |scales × features + shifts|².

        That is the mean of its quadratic expansions about the weighted rows.
        """
        rows = features[resample(weights, _ROWS, np.random.default_rng(0))]
        _, slopes, precisions = jax.device_get(_expanded(self, rows))
        with np.errstate(all="ignore"):
            pulls = slopes + precisions.astype(float) * rows
        is_sound = np.isfinite(pulls)
        pull, precision = (
            np.sum(part, axis=0, where=is_sound, dtype=float) / np.maximum(is_sound.sum(axis=0), 1)
            for part in (pulls, precisions)
        )
        scales = np.sqrt(precision + 1e-30)
        return scales, -pull / scales

    def residuals(self, features: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return residuals that least squares can work on, near the weighted rows."""
        if self.is_least_squares:
            return features
        scales, shifts = self.quadratic(features, weights)
        return scales * features + shifts


@jax.jit
def _expanded(link: Link, rows: jax.Array) -> tuple[jax.Array, ...]:
    def expand(features: jax.Array) -> tuple[jax.Array, ...]:
        precisions = [law.precisions(part) for law, part in link._parts(features)]
        return *jax.value_and_grad(link.__call__)(features), jnp.concatenate(precisions)

    return jax.vmap(expand)(rows)


def link_of(structure: Structure, branch: Branch) -> Link | None:
    """Return a branch's link, or None if the branch hides any of its data or has too many."""
    terms = [structure.terms[number] for number in branch.terms]
    is_small = sum(term.size for term in terms) <= MOST_FEATURES
    return linking(terms) if is_small and all(term.noise for term in terms) else None


def linking(terms: Sequence[Term]) -> Link:
    edges = np.cumsum([term.size for term in terms[:-1]], dtype=int).tolist()
    return Link(tuple(term.law for term in terms), tuple(edges))
