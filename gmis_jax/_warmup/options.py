"""The parts of warm-up that can be switched off, to measure what each one buys."""

from typing import NamedTuple


class Options(NamedTuple):
    """Users never set these. `benchmarks.scorecard` and the tests do."""

    # Independence proposals that accept less are given up for SMC: on the way, and at the end.
    poor_acceptance: float = 0.15
    usable_acceptance: float = 0.5
    # A network is trained once an independent draw takes this many solves. It then needs this many
    # new solves in each round.
    slow_solves: float = 16
    new_examples: int = 2500
