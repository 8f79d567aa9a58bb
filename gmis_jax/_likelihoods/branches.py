"""Any likelihood in one form: weighted branches, each a sum of terms."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._priors.hyperparameter import Hyperparameter, with_distinct_names
from .alternatives import MixtureLikelihood
from .joint import JointLikelihood
from .parts import DataLikelihood, Law, Noise, Source
from .values import Given, LogLikelihood, ValueReader

_MOST_COMBINATIONS = 1024


class Term(NamedTuple):
    """One data set, or a function that hides its data and so has no `noise`."""

    sources: tuple[Source, ...]
    law: Law
    noise: Noise | None
    name: str | None

    @property
    def size(self) -> int:
        """The number of the term's features."""
        return sum(source.reader.size for source in self.sources)

    @property
    def levels(self) -> int:
        return self.noise.hyperparameter.size if self.noise and self.noise.hyperparameter else 0


class Branch(NamedTuple):
    """One alternative, and the numbers of its terms."""

    terms: tuple[int, ...]
    weight: float


class Structure(NamedTuple):
    terms: tuple[Term, ...]
    branches: tuple[Branch, ...]

    @property
    def levels(self) -> int:
        """The count of unknown noise levels."""
        return sum(term.levels for term in self.terms)

    @property
    def log_weights(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log([branch.weight for branch in self.branches])

    @property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        return with_distinct_names(
            [
                (str(number), term.noise.hyperparameter.within(term.name))
                for number, term in enumerate(self.terms)
                if term.noise and term.noise.hyperparameter
            ]
        )


def structure_of(likelihood: LogLikelihood) -> Structure:
    terms: list[Term] = []

    def branches(part: LogLikelihood, name: str | None) -> list[Branch]:
        if isinstance(part, MixtureLikelihood):
            return [
                branch._replace(weight=branch.weight * share)
                for alternative, share in zip(part.likelihoods, part.weights, strict=True)
                for branch in branches(alternative, name)
            ]
        if isinstance(part, JointLikelihood):
            names = [".".join(filter(None, (name, key))) for key in part._names or ()]
            choices = list(map(branches, part._parts, names or itertools.repeat(name)))
            _require_few_combinations([len(choice) for choice in choices])
            return [
                Branch(
                    sum((b.terms for b in combination), ()),
                    math.prod(b.weight for b in combination),
                )
                for combination in itertools.product(*choices)
            ]
        if isinstance(part, DataLikelihood):
            terms.append(Term(part._sources, part._noise.law, part._noise, name))
        elif callable(part):
            terms.append(Term((Source(part, ValueReader()),), Given(), None, name))
        else:
            raise TypeError(
                "`likelihood` must be a likelihood such as gm.GaussianLikelihood, or a function "
                f"from a field to its log-likelihood, but got a {type(part).__name__}."
            )
        return [Branch((len(terms) - 1,), 1.0)]

    found = tuple(branches(likelihood, None))
    return Structure(tuple(terms), found)


def _require_few_combinations(counts: list[int]) -> None:
    """Refuse a joint likelihood whose parts, with these `counts` of branches, give too many."""
    if math.prod(counts) > max(_MOST_COMBINATIONS, *counts):
        raise ValueError(
            f"The mixtures in this JointLikelihood combine into {math.prod(counts):,} branches, "
            f"each of which needs a warm-up of its own, and the limit is {_MOST_COMBINATIONS:,}. "
            "Pass `lambda u: joint(u)` as the likelihood, or gm.BlackBox(joint) if it holds a "
            "black box, which sums each mixture on its own. For outliers, use a StudentTLikelihood."
        )
