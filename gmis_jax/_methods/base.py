"""What a method is: a warm-up, block by block, that ends in a frozen kernel."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from .._blocks import Context, Steps
from .._evaluation.evaluator import States
from .._mixture import Capacity, Components
from .._models.base import ModelError
from .._moves import Particles
from .._priors.unknowns import Unknowns
from .._weights import logsumexp, usable

DEFAULT_CHAINS = 4
# The prior draws tried before giving up on finding a likelihood above 0.
SEARCH_LIMIT = 50_000
# The part of a budget that warm-up may take, so that some is left to draw with.
WARM_UP_SHARE = 0.6


class Report(NamedTuple):
    """One block's line in the history."""

    phase: str
    temperature: float
    acceptance: float


class Frozen(NamedTuple):
    """The end of warm-up. Without `steps`, every move is an independent jump. With them, one
    state in `thinning` is kept. `notes` become warnings."""

    components: Components
    start: States
    thinning: int = 1
    steps: Steps | None = None
    notes: tuple[str, ...] = ()


class Method(abc.ABC):
    """An immutable choice of settings. All that changes in a run is in its state."""

    @abc.abstractmethod
    def _warm_up(self, state: Any, context: Context) -> tuple[Any, Report]:
        """Spend one block. `state` is None at first; a `Frozen` in its place ends warm-up."""

    def _capacity(self, unknowns: Unknowns, branches: int) -> Capacity:
        return Capacity(head=1, components=1, directions=1)

    def _batch(self, largest: int) -> int:
        """The batch size that wastes the least, given the `largest` that suits the machine."""
        return largest


def total_log_likelihood(branches: np.ndarray, context: Context) -> np.ndarray:
    return logsumexp(usable(branches) + context.evaluator.branch_log_weights)


def states_of(chains: Particles) -> States:
    return States(*jax.device_get((chains.coefficients, chains.branches)))


def may_spend(context: Context, evaluations: int) -> bool:
    return context.spent + evaluations <= WARM_UP_SHARE * context.budget


def search(context: Context, components: Components | None = None) -> States | None:
    """The draws of one batch whose likelihood is above 0, if there are any."""
    mixture = context.pack(components or Components.prior(context.capacity.head))
    coefficients, _ = context.propose(mixture, context.warm_up_key())
    states = States(*jax.device_get((coefficients, context.evaluator(coefficients).branches)))
    finite = np.isfinite(total_log_likelihood(states.branches, context))
    if finite.any():
        return states.take(finite)
    if context.spent >= SEARCH_LIMIT or not may_spend(context, context.batch):
        raise nothing_finite(context)
    return None


def nothing_finite(context: Context) -> ModelError:
    counts = context.evaluator.counts
    cause = f" The first failure was:\n{counts.first_failure}" if counts.first_failure else ""
    return ModelError(
        f"No finite log-likelihood was found in {counts.evaluations:,} draws from the prior: "
        f"{counts.lost:,} solves failed or gave NaN, and the rest gave −inf. Call the likelihood "
        f"on prior.sample(1)[0] to see why, and check that the prior covers the solution.{cause}"
    )


SEARCHING = Report("searching", 0.0, 0.0)
