"""What a survey's prior, options and models make of two fixed fields, which shows any change."""

import functools
import itertools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.weights import usable
from .._likelihoods.branches import Structure, structure_of
from .._likelihoods.parts import Reader, Source
from .._likelihoods.values import LogLikelihood
from .._models.external_model import ExternalModel
from .._models.worker import split
from .._priors.unknowns import Prior, Unknowns
from .._run.store import Keeper
from .._solves.assessment import Assessment
from .._solves.checker import Checker, Tally, choose_tolerances, describe_change, to_reading
from .._solves.evaluator import Evaluator
from .._solves.extras import read_extras
from .._solves.sameness import OUTPUT, Reading, find_change, scale_tolerances

FIELDS = 2
# The random sums by which a long array is known.
_SUMS = 8

# One function's flat output in the order and units of the data, and its flat extras.
Returned = tuple[np.ndarray, dict[str, np.ndarray]]
# Those of each field, and of each function of a likelihood.
Testimony = list[list[Returned]]


def choose_coefficients(unknowns: Unknowns) -> np.ndarray:
    normals = np.random.default_rng(0).standard_normal((FIELDS, unknowns.dimension))
    return (normals / 2).astype(unknowns.dtype)


def list_sources(structure: Structure) -> list[Source]:
    return [source for term in structure.terms for source in term.sources]


class Witness:
    """One model's solves, which all its data sets share. `tally` counts them."""

    def __init__(self, prior: Prior, likelihood: LogLikelihood) -> None:
        self._prior, self._likelihood, self.tally = prior, likelihood, Tally()
        # Each data set asks for the same repeats, so they are kept by field and attempt.
        self._repeat = functools.cache(lambda row, _: self._solve([row])[0])

    @functools.cached_property
    def testimony(self) -> Testimony:
        return self._solve(list(range(FIELDS)))

    @property
    def has_solved(self) -> bool:
        return any(np.isfinite(flat).any() for row in self.testimony for flat, _ in row)

    def describe_difference(
        self, then: Testimony, likelihood: LogLikelihood, leeway: float = 1.0
    ) -> str:
        """Say how this model differs from an earlier one, by the noise of one data set.

        `leeway` scales the usual tolerances.
        """
        sources = list_sources(structure_of(likelihood))
        if len(sources) != len(then[0]):
            return "the likelihood has another number of functions"
        for number, (_, reader) in enumerate(sources):
            if difference := self._compare([row[number] for row in then], number, reader, leeway):
                return difference
        return ""

    def _compare(self, then: list[Returned], number: int, reader: Reader, leeway: float) -> str:
        now, attempts = [row[number] for row in self.testimony], itertools.count()
        if (size := then[0][0].size) != reader.size:
            return f"it had {size:,} outputs"
        for (old_flat, old), (new_flat, new) in zip(then, now, strict=True):
            have_solved = np.isfinite(old_flat).any() and np.isfinite(new_flat).any()
            if have_solved and old.keys() != new.keys():
                return f"its extras were {sorted(old)}, and are now {sorted(new)}"

        def solve_again(row: int) -> Reading:
            return to_reading(reader, *self._repeat(row, next(attempts))[number])

        expected, found = ([to_reading(reader, *row) for row in rows] for rows in (then, now))
        tolerances = scale_tolerances(choose_tolerances(reader, expected), leeway)
        change = find_change(expected, found, tolerances, solve_again)
        return describe_change(reader, change) if change else ""

    def differs_in_log_likelihood(self, then: np.ndarray, likelihood: LogLikelihood) -> bool:
        """Whether the log-likelihoods at the first field differ. A version 1 folder has no more."""
        with ExitStack() as resources:
            structure = structure_of(likelihood)
            unknowns = Unknowns(self._prior, structure.levels)
            evaluator = Evaluator(Assessment(unknowns, structure, 0), resources)

            def solve(_: int) -> Reading:
                values = evaluator.probe(choose_coefficients(unknowns)[:1]).branches[0]
                return {OUTPUT: usable(values.astype(float))}

            tolerance = 0.05 + 1e-3 * np.abs(np.nan_to_num(then, neginf=0))
            change = find_change([{OUTPUT: then}], [solve(0)], {OUTPUT: tolerance}, solve)
        self.tally.solves += evaluator.charged
        return change is not None

    def _solve(self, rows: list[int]) -> Testimony:
        unknowns = Unknowns(self._prior)
        latents = unknowns.latents_at(choose_coefficients(unknowns), FIELDS)[rows]
        fields, sources = unknowns.in_units(latents, np), structure_of(self._likelihood)
        self.tally.solves += len(rows)
        columns = [_solve_source(source, unknowns, fields) for source in list_sources(sources)]
        return [list(row) for row in zip(*columns, strict=True)]


def _solve_source(source: Source, unknowns: Unknowns, fields: np.ndarray) -> list[Returned]:
    """Solve the `fields` with one function of a likelihood.

    A solve that fails gives NaN. The data set's own run then says why.
    """
    model, reader = source

    def read(solve: Callable[[], Any]) -> Returned:
        try:
            output, extras = split(solve())
            extras = read_extras(reader.name, extras, np)
            return reader.flat(output, np), {name: part.ravel() for name, part in extras.items()}
        except Exception:
            return np.full(reader.size, np.nan), {}

    if not isinstance(model, ExternalModel):
        inputs = [unknowns.layout.unflatten(jnp.asarray(field, float)) for field in fields]
        return [read(functools.partial(model, field)) for field in inputs]
    try:
        with model._open() as solver:
            outcomes = Checker(reader, solver, unknowns.layout, Tally()).solve(list(fields))
    except Exception:
        outcomes = [None] * len(fields)
    return [read(lambda outcome=outcome: outcome) for outcome in outcomes]  # type: ignore[misc]


def sketch_setting(unknowns: Unknowns, keep: Any, starts: np.ndarray | None) -> dict[str, Any]:
    """Return a short sketch of each prior, of `keep` and of the `starts`, by a refusal's words."""
    latents = unknowns.latents_at(choose_coefficients(unknowns), FIELDS)
    levels = np.outer([0.0, -1, 1], np.ones(unknowns.latent_size))
    parts = unknowns.layout.split(unknowns.in_units(np.vstack([levels, latents]), np))
    names = [f"prior of {name!r}" for name in unknowns.layout.names or ()] or ["prior"]
    tables = {name: part.reshape(len(part), -1) for name, part in zip(names, parts, strict=True)}
    if keep is not None:
        at = np.vstack([0 * latents[:1], latents])[None]
        tables["`keep`"] = np.asarray(Keeper(keep, unknowns, True).kept(at), float)[0]
    if starts is not None:
        at = unknowns.latents_at(starts, len(starts))
        tables["`starts`"] = np.vstack([0 * at[:1], at])
    return {name: _sketch(table) for name, table in tables.items()}


def _sketch(table: np.ndarray) -> dict[str, Any]:
    """Return random sums over all entries of each row, and how far rounding may move them.

    The first row is a centre, and each entry is measured in its distance from that.
    """
    table = np.nan_to_num(table.astype(float), nan=0, posinf=0, neginf=0)
    spread = np.median(np.abs(table[1:] - table[0]))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (table.shape[1], _SUMS))
    rounding = np.sqrt(table.shape[1]) * (1e-4 * spread + 1e-12 * np.median(np.abs(table)))
    rounding += 1e-5 * np.linalg.norm(table[1:] - table[0], axis=1).max()
    return {"sums": (table @ signs).ravel().tolist(), "tolerance": float(rounding)}


def sketch_law(likelihood: LogLikelihood) -> list[float]:
    """Return the branches' weights, and what each noise law makes of some features."""
    structure = structure_of(likelihood)
    values = [term.law.value(jnp.linspace(0.5, 3, term.size)) for term in structure.terms]
    return [*structure.log_weights.tolist(), *map(float, values)]
