"""Predictions by solving the model, for a result that does not hold them."""

import contextlib
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.weights import usable
from .._likelihoods.branches import Term, structure_of
from .._likelihoods.parts import Source
from .._likelihoods.values import LogLikelihood
from .._models.external_model import ExternalModel
from .._models.worker import split
from .._priors.unknowns import Layout
from .._results.result import Result, each_part
from .._run.data_fit import observed_of
from .._storage.datasets import Observed
from .._tracing.tracing import trace


class Lines(NamedTuple):
    """The `values` (draw, place) that one `group` of draws predicts at some flat `places`."""

    data: Observed
    places: np.ndarray
    values: np.ndarray
    label: str
    group: int


def solved(
    result: Result, rows: tuple[np.ndarray, ...], likelihood: LogLikelihood | None, name: Any
) -> list[Lines]:
    """Solve the model for the draws at `rows`. Each shows its likeliest branch."""
    if likelihood is None:
        raise ValueError(
            "This result holds no predictions, as it is from an older release or its likelihood "
            "showed none. Pass a likelihood class with the model as `likelihood`."
        )
    terms, branches = structure_of(likelihood)
    shown_terms = [_chosen(terms, branch.terms, name) for branch in branches]
    if result._is_reduced:
        raise ValueError("Predictions need whole fields, but `keep` dropped them. Run without it.")
    fields = each_part(lambda part: part[rows], result.draws)
    outputs = {
        number: [_solved(source, fields, len(rows[0])) for source in terms[number].sources]
        for number in (range(len(terms)) if len(branches) > 1 else shown_terms)
    }
    values = {
        number: _log_likelihoods(terms[number], term_outputs)
        for number, term_outputs in outputs.items()
    }
    odds = [
        sum(values.get(number, 0) for number in branch.terms) + np.log(branch.weight + 1e-300)
        for branch in branches
    ]
    likeliest, lines = np.argmax(odds, axis=0) + 0 * rows[0], []
    for branch in np.unique(likeliest):
        term = terms[shown_terms[branch]]
        data, solves = observed_of(term, term.name or "y"), outputs[shown_terms[branch]][0]
        label = f"branch {branch}" if len(branches) > 1 else "predictions"
        lines.append(
            Lines(data, np.arange(data.values.size), solves[likeliest == branch], label, branch)
        )
    return lines


def _chosen(terms: tuple[Term, ...], numbers: tuple[int, ...], name: str | int | None) -> int:
    visible = {terms[n].name or place: n for place, n in enumerate(numbers) if terms[n].noise}
    if not visible:
        raise TypeError(
            "`likelihood` must have predictions, as a GaussianLikelihood or a mixture of them does."
        )
    if name is not None and name not in visible:
        raise ValueError(f"`name` must be one of {list(visible)}, but got {name!r}.")
    return next(iter(visible.values())) if name is None else visible[name]


def _solved(source: Source, fields: Any, count: int) -> np.ndarray:
    """Return a model's flat outputs, (draw, size), with NaN where the solve failed."""
    model, reader = source
    precise = each_part(lambda part: part.astype(float), fields)
    inputs = [each_part(operator.itemgetter(i), precise) for i in range(count)]
    if not isinstance(model, ExternalModel):
        try:
            return _solved_by_jax(source, fields)
        except jax.errors.JAXTypeError:
            # A black box's function of the noise may be written in NumPy.
            return np.array([reader.flat(split(model(field))[0], np) for field in inputs])
    outputs = np.full((count, reader.size), np.nan)
    with model._open() as solver:
        for row, outcome in solver.solve(inputs):
            with contextlib.suppress(TypeError, ValueError):
                outputs[row] = reader.flat(split(outcome)[0], np)
    return outputs


def _solved_by_jax(source: Source, fields: Any) -> np.ndarray:
    (model, reader), layout = source, Layout.of(each_part(operator.itemgetter(0), fields))
    rows = jax.vmap(layout.flatten)(fields)

    def predicted(row: jax.Array) -> jax.Array:
        return reader.flat(split(model(layout.unflatten(row)))[0], jnp)

    program, constants = trace(predicted, rows[0])
    return np.asarray(jax.jit(program.on_rows)(constants, rows)[0], float)


def _log_likelihoods(term: Term, outputs: list[np.ndarray]) -> np.ndarray:
    pairs = zip(term.sources, outputs, strict=True)
    with np.errstate(all="ignore"):
        features = jnp.hstack([source.reader.features(flat, np) for source, flat in pairs])
    return usable(np.asarray(jax.vmap(term.law.value)(features)))
