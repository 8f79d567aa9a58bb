"""The likelihood of one row as a JAX function: a latent field, and then black boxes' features."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._likelihoods.branches import Structure
from .._likelihoods.link import link_of
from .._likelihoods.parts import Source
from .._models.black_box import BlackBox
from .._priors.unknowns import Unknowns
from .index_check import require_indices_in_range
from .tracing import call_traced, jaxpr_of, require_repeatable

_UNTRACEABLE = (
    "Write it with jax.numpy and without Python branches on values. If it uses NumPy, SciPy or "
    "another solver, wrap it as gm.BlackBox(fn)."
)


class Outputs(NamedTuple):
    """What is kept of a solve besides its log-likelihoods. `misfits` and `features` have an entry
    for each term with data, and those of `features` are (..., source, recorded datum)."""

    scores: Any
    misfits: Any
    features: list[Any]


class Assessment:
    """Up to `recorded` data of each set keep their features. With 0, nothing is kept at all."""

    def __init__(self, unknowns: Unknowns, structure: Structure, recorded: int) -> None:
        self.unknowns, self.recorded = unknowns, recorded
        terms = (term._replace(sources=self._placed(term.sources)) for term in structure.terms)
        self.structure = structure._replace(terms=tuple(terms))
        self.sources = [source for term in self.structure.terms for source in term.sources]
        self.external = [source for source in self.sources if source.is_external]
        self.links = [link_of(structure, branch) for branch in structure.branches]
        self.hyperparameters = (*unknowns.hyperparameters, *structure.hyperparameters)
        self.rows = {
            number: term.noise.recorded(recorded)
            for number, term in enumerate(structure.terms)
            if term.noise and recorded
        }
        self._shapes = [(len(structure.terms[n].sources), len(own)) for n, own in self.rows.items()]
        scores = unknowns.latent_size - unknowns.latents.size
        self._edges = np.cumsum([scores, len(self.rows), *map(np.prod, self._shapes)]).tolist()
        self.output_size = self._edges[-1]
        width = unknowns.latent_size + sum(source.reader.size for source in self.external)
        self.example = jax.ShapeDtypeStruct((width,), unknowns.dtype)
        if len(self.external) < len(self.sources):
            unknowns.require_precision()

    def _placed(self, sources: tuple[Source, ...]) -> tuple[Source, ...]:
        """Beside a black box, a function of the noise may be written in NumPy too."""
        if len(sources) == 1 or not sources[0].is_external or sources[1].is_external:
            return sources
        model, reader = sources[1]
        if self.unknowns.fits_precision:
            layout = self.unknowns.layout
            try:
                jax.eval_shape(lambda flat: model(layout.unflatten(flat)), jnp.zeros(layout.size))
            except Exception:
                pass
            else:
                return sources
        return sources[0], Source(BlackBox(model), reader)

    def __call__(self, row: jax.Array) -> tuple[jax.Array, ...]:
        """The branches' log-likelihoods, the flat `Outputs`, and each branch's features."""
        structure, numbers = self.structure, range(len(self.structure.terms))
        features, assessed = zip(*(self._assessed(row, number) for number in numbers), strict=True)
        values, misfits, scores = zip(*assessed, strict=True)
        size, own_scores = self.unknowns.latents.size, len(self.unknowns.score_positions)
        outputs = [row[size : size + own_scores], *scores, *(misfits[n][None] for n in self.rows)]
        for (number, rows), (sources, _) in zip(self.rows.items(), self._shapes, strict=True):
            table = features[number].reshape(sources, -1)
            outputs.append((table if len(rows) == table.shape[1] else table[:, rows]).ravel())
        totals = [sum(values[number] for number in branch.terms) for branch in structure.branches]
        visible = (
            jnp.concatenate([features[number] for number in branch.terms]) if link else jnp.zeros(0)
            for branch, link in zip(structure.branches, self.links, strict=True)
        )
        return jnp.array(totals, row.dtype), jnp.concatenate(outputs), *visible

    def value(self, branch: int, row: jax.Array) -> jax.Array:
        terms = self.structure.branches[branch].terms
        return jnp.sum(jnp.stack([self._assessed(row, number)[1][0] for number in terms]))

    def unpacked(self, outputs: np.ndarray) -> Outputs:
        scores, misfits, *features, _ = np.split(outputs, self._edges, axis=-1)
        pairs = zip(features, self._shapes, strict=True)
        return Outputs(scores, misfits, [own.reshape(*own.shape[:-1], *s) for own, s in pairs])

    def levels_of(self, number: int) -> slice:
        """Where a term's noise levels stand among the scores."""
        terms = self.structure.terms
        start = len(self.unknowns.score_positions) + sum(term.levels for term in terms[:number])
        return slice(start, start + terms[number].levels)

    def require_sound_models(self) -> None:
        """Refuse a JAX function that would run, but not as its author meant."""
        if self.unknowns.is_transformed:
            fields = jaxpr_of(lambda row: self.unknowns.in_units(row, jnp), self.example)
            require_indices_in_range("the prior's transform", fields)
        for model, reader in (source for source in self.sources if not source.is_external):
            # A compiled function would answer from its cache.
            is_compiled = isinstance(model, jax.stages.Wrapped)
            bare = Source(getattr(model, "__wrapped__", model) if is_compiled else model, reader)
            function = functools.partial(self._traced, bare)
            first, second = (jaxpr_of(function, self.example) for _ in range(2))
            require_repeatable(reader.name, first, second)
            require_indices_in_range(reader.name, first)

    def _traced(self, source: Source, row: jax.Array) -> jax.Array:
        unknowns, (model, reader) = self.unknowns, source
        field = unknowns.layout.unflatten(unknowns.in_units(row, jnp))
        output = call_traced(reader.name, model, field, _UNTRACEABLE)
        return reader.features(reader.flat(output, jnp), jnp)

    def _assessed(self, row: jax.Array, number: int) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        terms, unknowns = self.structure.terms, self.unknowns
        earlier = itertools.chain.from_iterable(term.sources for term in terms[:number])
        start, parts = (
            unknowns.latent_size + sum(s.reader.size for s in earlier if s.is_external),
            [],
        )
        for source in terms[number].sources:
            size = source.reader.size * source.is_external
            parts.append(row[start : start + size] if size else self._traced(source, row))
            start += size
        features, spare = (
            jnp.concatenate(parts),
            row[unknowns.latents.size :][self.levels_of(number)],
        )
        return features, terms[number].law.assessed(features, spare)
