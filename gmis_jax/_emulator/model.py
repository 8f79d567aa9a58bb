"""The user's model as an emulator meets it: points go in, and features and extras come out."""

import math
from typing import Any

import jax
import numpy as np

from .._evaluation.assessment import Assessment
from .._evaluation.derivatives import Derivatives
from .._evaluation.evaluator import Evaluator
from .._likelihoods.link import linking
from .exact_terms import ExactTerms, cheap_terms, derivatives_of
from .reduction import Reduction
from .solves import Problem, Solves

# Larger features count as failed solves, since their squares would overflow float32.
_LARGEST = 1e15


def shows_predictions(assessment: Assessment) -> bool:
    """Whether every term that would have to be emulated does."""
    hidden = {n for n, term in enumerate(assessment.structure.terms) if term.noise is None}
    return not hidden or hidden <= cheap_terms(assessment)


class Model:
    """`terms` holds the numbers of each branch's emulated terms."""

    def __init__(self, evaluator: Evaluator, batch: int) -> None:
        self.evaluator, self._batch = evaluator, batch
        self.reduction = Reduction(evaluator.unknowns, batch)
        structure, exact = evaluator.assessment.structure, cheap_terms(evaluator.assessment)
        self.terms = [[n for n in own.terms if n not in exact] for own in structure.branches]
        self.sizes = tuple(sum(structure.terms[n].size for n in own) for own in self.terms)
        self.links = tuple(linking([structure.terms[n] for n in own]) for own in self.terms)
        numbers = [number for own in self.terms for number in own]
        self.readers = [source.reader for n in numbers for source in structure.terms[n].sources]
        self._exact = None
        if exact:
            sums = [sorted(exact.intersection(own.terms)) for own in structure.branches]
            derivatives = derivatives_of(evaluator.assessment, sums)
            assert isinstance(derivatives, Derivatives)
            self._exact = ExactTerms(derivatives, self.reduction.point_map)

    def problem(self, capacity: int) -> Problem:
        assessment = self.evaluator.assessment
        shapes = [*assessment.traced_extras, *(assessment.outside_extras or ())]
        extra_sizes = tuple(math.prod(shape) for own in shapes for shape in own.values())
        parts = (self.links, assessment.structure.log_weights, self.sizes, extra_sizes)
        return Problem(*parts, capacity, self.reduction.metric, self._exact)

    def solved(
        self, points: np.ndarray, scouts: int, number: int, key: np.ndarray, is_prior: bool
    ) -> Solves:
        """Round `number`, whose first points are `scouts`."""
        evaluator, parts = self.evaluator, []
        batches = np.array_split(np.arange(len(points)), math.ceil(len(points) / self._batch))
        for batch, rows in enumerate(batches):
            coefficients = self.reduction.coefficients(points[rows], key, batch)
            values, outputs, by_term = jax.device_get(evaluator(coefficients, by_term=True)[1:])
            if is_prior:
                evaluator.add_prior_draws(values, 1.0 * (rows >= scouts))
            own = self.as_solves(points[rows], outputs, by_term)
            parts.append(own._replace(rounds=own.rounds + number, is_scout=rows < scouts))
        return Solves.of(parts)

    def as_solves(self, points: np.ndarray, outputs: np.ndarray, by_term: Any) -> Solves:
        """As draws of round 0."""
        branches = [np.hstack([by_term[n] for n in own]) for own in self.terms]
        extras = self.evaluator.assessment.flat_extras(outputs).astype(float)
        rounds = np.zeros(len(points), int)
        return Solves(points, self.tamed(branches), extras, rounds, rounds > 0)

    def tamed(self, branches: list[np.ndarray]) -> np.ndarray:
        """Their features side by side. To the emulator, an impossible field is a failed one."""
        for link, features in zip(self.links, branches, strict=True):
            is_tame = (np.abs(features) < _LARGEST).all(axis=1)
            features[~(is_tame & np.isfinite(link.values(features)))] = np.nan
        return np.hstack(branches)
