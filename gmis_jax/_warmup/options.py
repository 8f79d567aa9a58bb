"""The parts of warm-up that can be switched off, to measure what each one buys."""

from typing import NamedTuple

from .mixture_fit import PRIOR_SHARE


class Options(NamedTuple):
    """Switches and thresholds of warm-up, which users never set.

    `benchmarks.checks.scorecard` and the tests do.

    docs/contributing.md says what is lost without each of the switches.
    """

    widened_peaks: bool = True
    start_by_differences: bool = True
    search_by_differences: bool = True
    dips: bool = True
    bounds: bool = True
    regression: bool = True
    network: bool = True
    sweeps: bool = True
    tail_probes: bool = True
    # The kinds of defensive component.
    wide_copies: bool = True
    prior_component: bool = True
    scale_mixture: bool = True
    peak_components: bool = True
    tail_components: bool = True
    mending: bool = True

    # Independence proposals that accept less are given up for SMC: on the way, and at the end.
    poor_acceptance: float = 0.15
    usable_acceptance: float = 0.5
    # A network is trained once an independent draw takes this many solves. It then needs this many
    # new solves in each round.
    slow_solves: float = 16
    new_examples: int = 2500

    def defensive_shares(self, wide_share: float) -> tuple[float, float]:
        """The weights of the wide copies and of the prior, in an independence proposal."""
        return wide_share * self.wide_copies, PRIOR_SHARE * self.prior_component
