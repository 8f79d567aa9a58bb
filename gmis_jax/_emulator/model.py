"""The user's model as an emulator meets it: fields go in, and features and extras come out."""

import math
from typing import Any

import jax
import numpy as np

from .._likelihoods.link import linking
from .._solves.assessment import Assessment
from .._solves.derivatives import Derivatives
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .exact_terms import cheap_terms, derivatives_of
from .prior_map import PriorMap
from .solves import Problem, Solves

# Larger features count as failed solves, since their squares would overflow float32.
_LARGEST = 1e15


def shows_predictions(assessment: Assessment) -> bool:
    """Whether every term that would have to be emulated shows its predictions."""
    hidden = {n for n, term in enumerate(assessment.structure.terms) if term.noise is None}
    return not hidden or hidden <= cheap_terms(assessment)


class Model:
    """The model that is emulated. `terms` holds the numbers of each branch's emulated terms."""

    def __init__(self, evaluator: Evaluator, batch: int) -> None:
        self.evaluator, self._batch = evaluator, batch
        self.prior = PriorMap(evaluator.unknowns, batch)
        structure, exact = evaluator.assessment.structure, cheap_terms(evaluator.assessment)
        self.terms = [[n for n in branch.terms if n not in exact] for branch in structure.branches]
        self.sizes = tuple(sum(structure.terms[n].size for n in terms) for terms in self.terms)
        self.links = tuple(linking([structure.terms[n] for n in terms]) for terms in self.terms)
        numbers = [number for terms in self.terms for number in terms]
        self.readers = [source.reader for n in numbers for source in structure.terms[n].sources]
        self._exact: Derivatives | None = None
        if exact:
            sums = [sorted(exact.intersection(branch.terms)) for branch in structure.branches]
            derivatives = derivatives_of(evaluator.assessment, sums)
            assert isinstance(derivatives, Derivatives)
            self._exact = derivatives

    def problem(self, capacity: int) -> Problem:
        log_weights = self.evaluator.branch_log_weights
        return Problem(self.links, log_weights, self.sizes, capacity, self.prior, self._exact)

    def solve(self, coefficients: np.ndarray, scouts: int, number: int, is_prior: bool) -> Solves:
        """Solve round `number`, whose first `coefficients` are `scouts`."""
        evaluator, count, parts = self.evaluator, len(coefficients), []
        for rows in np.array_split(np.arange(count), math.ceil(count / self._batch)):
            solved = evaluator(coefficients[rows], by_term=True)
            latents, values, outputs, by_term = jax.device_get(solved)
            evaluator.references.note_latest(States(coefficients[rows], values, outputs))
            if is_prior:
                evaluator.add_prior_draws(values, 1.0 * (rows >= scouts))
            batch = self.as_solves(latents, outputs, by_term)
            parts.append(batch._replace(rounds=batch.rounds + number, is_scout=rows < scouts))
        return Solves.of(parts)

    def as_solves(self, latents: np.ndarray, outputs: np.ndarray, by_term: Any) -> Solves:
        """Return a solved batch as draws of round 0."""
        branches = [np.hstack([by_term[n] for n in terms]) for terms in self.terms]
        extras = self.evaluator.assessment.flat_extras(outputs).astype(float)
        fields, rounds = latents[:, : self.prior.cells], np.zeros(len(latents), int)
        return Solves(fields, self.mask_failures(branches), extras, rounds, rounds > 0)

    def mask_failures(self, branches: list[np.ndarray]) -> np.ndarray:
        """Join the branches' features, with NaN for a solve that is too large or impossible.

        To the emulator, an impossible field is a failed one.
        """
        for link, features in zip(self.links, branches, strict=True):
            is_tame = (np.abs(features) < _LARGEST).all(axis=1)
            features[~(is_tame & np.isfinite(link.values(features)))] = np.nan
        return np.hstack(branches)
