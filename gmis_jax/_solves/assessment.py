"""The likelihood of one row as a JAX function: a latent field, and then black boxes' features."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._likelihoods.branches import Structure
from .._likelihoods.link import link_of
from .._likelihoods.parts import Source
from .._models.black_box import BlackBox
from .._models.worker import split
from .._priors.unknowns import Unknowns
from .._tracing.index_check import require_indices_in_range
from .._tracing.tracing import call_traced, jaxpr_of, require_repeatable
from .extras import PARTS, Shapes, from_parts, read_extras, size_of, split_by_name

_UNTRACEABLE = (
    "Write it with jax.numpy and without Python branches on values. If it uses NumPy, SciPy or "
    "another solver, wrap it as gm.BlackBox(fn)."
)


class Outputs(NamedTuple):
    """What is kept of a solve besides its log-likelihoods.

    `misfits` and `features` have an entry for each term with data, and those of `features` are
    (..., source, recorded datum).
    """

    scores: Any
    misfits: Any
    features: list[Any]


class Assessment:
    """The likelihood of one row, and what is kept of its solve.

    Up to `recorded` data of each set keep their features. With 0, nothing is kept at all.
    """

    def __init__(self, unknowns: Unknowns, structure: Structure, recorded: int) -> None:
        self.unknowns, self.recorded = unknowns, recorded
        terms = (
            term._replace(sources=self._place_sources(term.sources)) for term in structure.terms
        )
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
        self._shapes = [
            (len(structure.terms[n].sources), len(rows)) for n, rows in self.rows.items()
        ]
        scores = unknowns.latent_size - unknowns.latents.size
        self._edges = np.cumsum([scores, len(self.rows), *map(np.prod, self._shapes)]).tolist()
        # The shapes of the extras of each JAX source, once traced, and of each black box.
        self.traced_extras: list[Shapes] = []
        self.outside_extras: list[Shapes] | None = None
        numbered = [(n, s) for n, term in enumerate(self.structure.terms) for s in term.sources]
        # The term of each of those.
        self.owners = [n for n, source in sorted(numbered, key=lambda pair: pair[1].is_external)]
        width = unknowns.latent_size + sum(source.reader.size for source in self.external)
        self.example = jax.ShapeDtypeStruct((width,), unknowns.dtype)
        if len(self.external) < len(self.sources):
            unknowns.require_precision()

    def _place_sources(self, sources: tuple[Source, ...]) -> tuple[Source, ...]:
        """Return a term's sources, with a function of the noise as a black box if it must be.

        Beside a black box, a function of the noise may be written in NumPy too.
        """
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

    @property
    def output_size(self) -> int:
        outside = PARTS * sum(map(size_of, self.outside_extras or ()))
        return self._edges[-1] + sum(map(size_of, self.traced_extras)) + outside

    def __call__(self, row: jax.Array) -> tuple[jax.Array, ...]:
        """Return the branches' log-likelihoods, the outputs, and each linked branch's features.

        The outputs are the flat `Outputs`, followed by the extras of JAX models.
        """
        totals, outputs, *features = self.by_term(row)
        visible = (
            jnp.concatenate([features[number] for number in branch.terms]) if link else jnp.zeros(0)
            for branch, link in zip(self.structure.branches, self.links, strict=True)
        )
        return totals, outputs, *visible

    def by_term(self, row: jax.Array) -> tuple[jax.Array, ...]:
        """Return the branches' log-likelihoods, the outputs, and the features of every term."""
        numbers = range(len(self.structure.terms))
        features, by_term = zip(*(self._features(row, number) for number in numbers), strict=True)
        extras = list(itertools.chain.from_iterable(by_term))
        self.traced_extras = [{name: a.shape for name, a in arrays.items()} for arrays in extras]
        totals, outputs = self.of_features(row, features)
        columns = [array.ravel() for arrays in extras for array in arrays.values()]
        return totals, jnp.concatenate([outputs, *columns]), *features

    def of_features(
        self, row: jax.Array, features: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Return the branches' log-likelihoods and flat `Outputs`, from each term's features."""
        assessed = (self._assess_term(row, number, part) for number, part in enumerate(features))
        values, misfits, scores = zip(*assessed, strict=True)
        size, prior_scores = self.unknowns.latents.size, len(self.unknowns.score_positions)
        outputs = [row[size : size + prior_scores], *scores, *(misfits[n][None] for n in self.rows)]
        for (number, rows), (sources, _) in zip(self.rows.items(), self._shapes, strict=True):
            table = features[number].reshape(sources, -1)
            outputs.append((table if len(rows) == table.shape[1] else table[:, rows]).ravel())
        totals = [sum(values[n] for n in branch.terms) for branch in self.structure.branches]
        return jnp.array(totals, row.dtype), jnp.concatenate(outputs)

    def features(self, terms: Sequence[int], row: jax.Array) -> jax.Array:
        return jnp.concatenate([self._features(row, number)[0] for number in terms])

    def value(self, terms: Sequence[int], row: jax.Array) -> jax.Array:
        """Return the sum of the log-likelihoods of these `terms`."""
        values = [self._assess_term(row, n, self._features(row, n)[0])[0] for n in terms]
        return jnp.sum(jnp.array(values, row.dtype))

    def unpack(self, outputs: np.ndarray) -> Outputs:
        scores, misfits, *features, _ = np.split(outputs, self._edges, axis=-1)
        pairs = zip(features, self._shapes, strict=True)
        return Outputs(scores, misfits, [flat.reshape(*flat.shape[:-1], *s) for flat, s in pairs])

    def flat_extras(self, outputs: np.ndarray) -> np.ndarray:
        """Return the extras among the `outputs`, (..., column), in float64 with a black box's."""
        edge = self._edges[-1] + sum(map(size_of, self.traced_extras))
        traced, outside = outputs[..., self._edges[-1] : edge], outputs[..., edge:]
        return np.concatenate([traced, from_parts(outside)], -1) if outside.shape[-1] else traced

    @property
    def extra_shapes(self) -> list[Shapes]:
        """The shapes of each source's extras, in the order of `owners`."""
        return [*self.traced_extras, *(self.outside_extras or [{}] * len(self.external))]

    def split_extras(self, columns: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Split the flat extras into those of each source."""
        parts = np.split(columns, np.cumsum(list(map(size_of, self.extra_shapes))), axis=-1)
        return list(map(split_by_name, parts, self.extra_shapes))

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
            function = functools.partial(self._trace_source, bare)
            first, second = (jaxpr_of(function, self.example) for _ in range(2))
            require_repeatable(reader.name, first, second)
            require_indices_in_range(reader.name, first)

    def _trace_source(
        self, source: Source, row: jax.Array
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        """Return a JAX model's features and extras."""
        unknowns, (model, reader) = self.unknowns, source
        field = unknowns.layout.unflatten(unknowns.in_units(row, jnp))
        output, extras = split(call_traced(reader.name, model, field, _UNTRACEABLE))
        features = reader.features(reader.flat(output, jnp), jnp)
        return features, read_extras(reader.name, extras, jnp)

    def _features(self, row: jax.Array, number: int) -> tuple[jax.Array, list[dict[str, Any]]]:
        """Return one term's features, and the extras of each of its JAX sources."""
        terms, parts, extras = self.structure.terms, [], []
        earlier = itertools.chain.from_iterable(term.sources for term in terms[:number])
        start = self.unknowns.latent_size + sum(s.reader.size for s in earlier if s.is_external)
        for source in terms[number].sources:
            if source.is_external:
                parts.append(row[start : start + source.reader.size])
                start += source.reader.size
            else:
                features, source_extras = self._trace_source(source, row)
                parts.append(features)
                extras.append(source_extras)
        return jnp.concatenate(parts), extras

    def _assess_term(
        self, row: jax.Array, number: int, features: jax.Array
    ) -> tuple[jax.Array, ...]:
        spare = row[self.unknowns.latents.size :][self.levels_of(number)]
        return self.structure.terms[number].law.assessed(features, spare)
