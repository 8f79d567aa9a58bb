"""The draws' predictions against the data."""

import contextlib
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from .._base.checks import one_or_each, whole_number
from .._base.coordinates import as_times, read_axis
from .._base.labels import shown
from .._base.weights import usable
from .._evaluation.tracing import trace
from .._likelihoods.branches import Term, structure_of
from .._likelihoods.observations import Observations
from .._likelihoods.parts import Source
from .._likelihoods.values import LogLikelihood
from .._models.external_model import ExternalModel
from .._models.worker import split
from .._priors.unknowns import Layout
from .._results.result import Result, each_part
from ._common import checked, colour, finish, new_or, on_an_axis, spread_rows


def predictions(
    result: Result,
    ax: Axes | None = None,
    *,
    x: Any = None,
    count: int = 50,
    likelihood: LogLikelihood | None = None,
    name: str | int | None = None,
) -> Axes:
    """The predictions of `count` draws against the data, at positions `x` or at their labels.

    The model is solved for each. With several branches, each draw shows its likeliest one. `name`
    picks a data set of a `JointLikelihood`, by key or by number, and is the first by default.
    A loaded result has no model, so it needs `likelihood`.
    """
    likelihood = likelihood or checked(result)._likelihood
    if likelihood is None:
        raise ValueError("A saved result does not hold its model. Pass it as `likelihood`.")
    terms, branches = structure_of(likelihood)
    shown_terms = [_chosen(terms, branch.terms, name) for branch in branches]
    if checked(result)._is_reduced:
        raise ValueError("Predictions need whole fields, but `keep` dropped them. Run without it.")
    rows = spread_rows(result, whole_number("count", count))
    fields = each_part(lambda part: part[rows], result.draws)
    outputs = {
        number: [_solved(source, fields, len(rows[0])) for source in terms[number].sources]
        for number in (range(len(terms)) if len(branches) > 1 else shown_terms)
    }
    values = {number: _log_likelihoods(terms[number], own) for number, own in outputs.items()}
    odds = [
        sum(values.get(number, 0) for number in branch.terms) + np.log(branch.weight + 1e-300)
        for branch in branches
    ]
    likeliest, ax = np.argmax(odds, axis=0), new_or(ax)
    for branch, number in enumerate(shown_terms):
        noise = terms[number].noise
        assert noise is not None
        at, xlabel = _positions(noise.observations, x)
        order = np.arange(len(at)) if at.dtype.kind == "U" else np.argsort(at)
        if (likeliest == branch).any():
            lines = outputs[number][0][likeliest == branch][:, order].T
            label = f"branch {branch}" if len(branches) > 1 else "predictions"
            ax.plot(at[order], lines, color=colour(branch), alpha=0.3, lw=0.7)
            ax.plot(at[:0], [], color=colour(branch), label=label)
        ax.plot(
            at, noise.observations.values.ravel(), "k.", zorder=3, label=None if branch else "data"
        )
    return finish(ax, xlabel, terms[number].name or "observed value")


def _chosen(terms: tuple[Term, ...], numbers: tuple[int, ...], name: str | int | None) -> int:
    visible = {terms[n].name or place: n for place, n in enumerate(numbers) if terms[n].noise}
    if not visible:
        raise TypeError(
            "`likelihood` must have predictions, as a GaussianLikelihood or a mixture of them does."
        )
    if name is not None and name not in visible:
        raise ValueError(f"`name` must be one of {list(visible)}, but got {name!r}.")
    return next(iter(visible.values())) if name is None else visible[name]


def _positions(observations: Observations, x: Any) -> tuple[np.ndarray, str]:
    size = observations.values.size
    if x is not None:
        numbers, kind = read_axis("x", observations.matched("`x`", x))
        numbers = one_or_each("x", numbers, (size,), "observation")
        return on_an_axis(as_times(numbers, kind), "position")
    labels = shown(observations.labels)
    if len(labels) != 1 or labels[0] is None:
        return np.arange(size), "observation"
    (index,) = (own for own in observations.labels or () if len(own) > 1)
    return on_an_axis(labels[0], str(index.name or "observation"))


def _solved(source: Source, fields: Any, count: int) -> np.ndarray:
    """(draw, size), with NaN where the solve failed."""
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
        features = jnp.hstack([source.reader.features(own, np) for source, own in pairs])
    return usable(np.asarray(jax.vmap(term.law.value)(features)))
