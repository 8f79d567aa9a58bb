"""What the draws say of each data set: its misfit, its noise level, and its replicas for ArviZ."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.labels import shown
from .._diagnostics import fit, rounding
from .._diagnostics.catalogue import CodedWarning
from .._likelihoods.branches import Structure, Term
from .._likelihoods.parts import Noise
from .._solves.assessment import Assessment
from .._storage.datasets import Observed, Replicas

# The values that are worked on at once, in float64.
_CHUNK = 2**20


class _Explanation(NamedTuple):
    """One term's account of a data set. It `holds` in the draws whose branch has that term."""

    noise: Noise
    rows: np.ndarray
    holds: np.ndarray
    features: np.ndarray
    scores: np.ndarray
    misfits: np.ndarray
    is_traced: bool


class DataFit:
    """The fit of some draws to each data set.

    Each draw of a mixture is given one branch, by lot. With no model, it can be pickled.
    """

    def __init__(
        self, assessment: Assessment, outputs: np.ndarray, shares: np.ndarray, seed: np.ndarray
    ) -> None:
        structure, generator = assessment.structure, np.random.default_rng(seed)
        self._seed, self._dtype = seed, assessment.unknowns.dtype
        lots = generator.random((*shares.shape[:2], 1)) if shares.shape[2] > 1 else 0
        self.branches = branches = np.argmax(np.cumsum(shares, axis=-1) >= lots, axis=-1)
        scores, misfits, features = assessment.unpack(outputs)
        self.scores, explanations = scores.copy(), {}
        for place, (number, rows) in enumerate(assessment.rows.items()):
            term, levels = structure.terms[number], assessment.levels_of(number)
            holds = np.array([number in branch.terms for branch in structure.branches])[branches]
            # Where another branch holds, the data say nothing of this one's noise.
            self.scores[~holds, levels] = generator.standard_normal(((~holds).sum(), term.levels))
            assert term.noise is not None
            parts = (features[place], scores[..., levels], misfits[..., place])
            is_traced = not term.sources[0].is_external
            explanations[number] = _Explanation(term.noise, rows, holds, *parts, is_traced)
        sets = _data_sets(structure)
        self.observed = tuple(data for data, _ in sets)
        self._explanations = {
            data.name: accounts
            for data, numbers in sets
            if (
                accounts := [
                    explanations[n]
                    for n in numbers
                    if n in explanations and explanations[n].holds.any()
                ]
            )
        }
        self.misfits = {
            name: float(
                np.sqrt(np.nanmean(np.hstack([e.misfits[e.holds] for e in accounts]), dtype=float))
            )
            for name, accounts in self._explanations.items()
        }

    def warnings(self, excused: float = 0.0) -> Iterator[CodedWarning]:
        """Yield the warnings about the fit.

        So much of a squared misfit is `excused` as no fault of the model.
        """
        for name, accounts in self._explanations.items():
            first = accounts[0]
            count = int(first.noise.observations.observed.sum())
            misfit = math.sqrt(max(self.misfits[name] ** 2 - excused, 0))
            yield from fit.of_misfit(name if len(self.observed) > 1 else None, misfit, count)
            for noise, _, holds, _, scores, *_ in accounts:
                if noise.hyperparameter:
                    share = noise.is_beyond_its_table(scores[holds]).sum() / holds.size
                    yield from fit.of_levels(noise.hyperparameter.name, float(share))
            if first.is_traced:
                last = tuple(np.argwhere(first.holds)[-1])
                errors = first.noise.typical_errors(
                    first.rows, first.features[last], first.scores[last]
                )
                data = first.noise.observations.flat[first.rows]
                yield from rounding.of_predictions(data, errors, self._dtype)

    def replicas(self) -> dict[str, Replicas]:
        """Return the replicas of each data set that every draw explains."""
        generator, found = np.random.default_rng([*self._seed, 1]), {}
        for name, accounts in self._explanations.items():
            rows, shape = accounts[0].rows, accounts[0].holds.shape
            is_covered = np.any([each.holds for each in accounts], axis=0).all()
            if not is_covered or not all(np.array_equal(each.rows, rows) for each in accounts):
                continue
            dtype = self._dtype if all(each.is_traced for each in accounts) else float
            arrays = [np.empty((*shape, len(rows)), kind) for kind in (self._dtype, dtype, dtype)]
            for noise, _, holds, features, scores, *_ in accounts:
                places = np.argwhere(holds)
                for chunk in np.array_split(places, len(places) * len(rows) // _CHUNK + 1):
                    at = tuple(chunk.T)
                    parts = (features[at].astype(float), scores[at].astype(float))
                    arrays[0][at], arrays[1][at] = noise.pointwise(rows, *parts, generator)
                    arrays[2][at] = noise.predicted(rows, parts[0][..., 0, :])
            found[name] = Replicas(rows, *arrays)
        return found


def _data_sets(structure: Structure) -> list[tuple[Observed, list[int]]]:
    """List each data set with its terms' numbers. Terms of different branches may share one."""
    sets: list[tuple[Observed, list[int]]] = []
    for number, term in enumerate(structure.terms):
        if term.noise is None:
            continue
        data = term.noise.observations
        beside: set[Any] = {n for b in structure.branches if number in b.terms for n in b.terms}
        for known, numbers in sets:
            is_namesake = structure.terms[numbers[0]].name == term.name and beside.isdisjoint(
                numbers
            )
            if is_namesake and np.array_equal(known.values, data.values, equal_nan=True):
                numbers.append(number)
                break
        else:
            names = (f"{term.name or 'y'}{i or ''}" for i in range(len(sets) + 1))
            name = next(
                candidate
                for candidate in names
                if all(candidate != known.name for known, _ in sets)
            )
            sets.append((observed_of(term, name), [number]))
    return sets


def observed_of(term: Term, name: str) -> Observed:
    assert term.noise is not None
    data = term.noise.observations
    axis = next((str(index.name or "") for index in data.labels or () if len(index) > 1), "")
    labels = shown(data.labels) or (None,) * data.values.ndim
    return Observed(name, data.values, labels, data.title, axis)
