"""What a method is: a warm-up, block by block, that ends in a frozen kernel."""

import abc
from typing import Any, ClassVar

from .._mixture.density import Capacity
from .._priors.unknowns import Unknowns
from .._solves.evaluator import Evaluator
from .._warmup.handover import Handover
from .._warmup.options import Options
from .._warmup.outcome import HistoryLine
from .._warmup.plan import Plan


class Method(abc.ABC):
    """An immutable choice of settings. All that changes in a run is in its state."""

    _options: ClassVar[Options] = Options()
    # The named tuples that the state is made of, so that a checkpoint can hold it exactly.
    _STATE_TYPES: ClassVar[tuple[type, ...]] = ()

    @abc.abstractmethod
    def _warm_up(
        self, state: Any, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[Any, HistoryLine]:
        """Spend one block. `state` is None at first; a `Frozen` in its place ends warm-up."""

    def _hand_over(self, state: Any) -> Handover:
        """What a later release's warm-up can use of `state`."""
        return Handover()

    def _take_over(self, handover: Handover, evaluator: Evaluator, plan: Plan, block: int) -> Any:
        """The state with which to go on from another release's warm-up. It solves nothing."""
        return None

    def _for(self, unknowns: Unknowns) -> "Method":
        """Check the settings that depend on the prior, and return them in a run's terms."""
        return self

    def _capacity(self, unknowns: Unknowns, branches: int) -> Capacity:
        return Capacity(components=1, directions=1)

    def _batch(self, largest: int) -> int:
        """The batch size that wastes the least, given the `largest` that suits the machine."""
        return largest
