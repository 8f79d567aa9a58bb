"""Every number that steers `Auto`'s warm-up, with its reason."""

# Sizes
# Without a budget, this is what keeps a hopeless problem from running for ever.
MOST_SOLVES = 5_000_000
# Prior draws. A basin with 0.2% of the prior then gets one at 95%.
EXPLORATION = 2048
# The leading modes in which some of those are twice as wide, and their share. In more, they would
# spread too thin.
WIDENED, WIDENED_SHARE = 6, 0.25
# The shares of a small budget that the prior draws, and one fit's effective draws, may take.
EXPLORED_OF_BUDGET, FIT_OF_BUDGET = 0.1, 0.025
# In prior sd: a narrower direction counts as informed.
INFORMED = 0.9
# The leading coefficients kept of each solve. A regression needs more rows than it has of them.
HEAD = 2048
# Up to this many coefficients, the informed subspace is all of them. Beyond, it starts as half.
WHOLE_SPACE = 192
# The rows of one fit, which costs them times the subspace's size squared. Up to the size given
# next, it has twice as many.
POOL, SMALL_SPACE = 8192, 64
# The values that a subspace's basis, or a packed mixture's padding, may hold.
BASIS_VALUES, PADDING_VALUES = 2**27, 2**21
# Log-likelihoods are raised to this, so that no temperature underflows and no square overflows.
LOWEST = -1e30

# Optimising
# Starts climbed at once. Fewer waste less on the slowest, and more fill a device.
LANES = 16
# The part of a large pool's batch that a step by differences fills: five solves for each worker.
CLIMBED_OF_BATCH = 0.35
# Iterations before the curvature is first measured, between checks, and at most.
ROUGH_CLIMB, STRIDE, LONGEST_CLIMB = 20, 4, 120
# A climb ends when a stride gains less log density. A Newton step makes up the rest.
STALLED = 0.05
# In sd: peaks this close are one.
SAME_PEAK = 3.0
# In sd at most: how far a fit steps back from a bound that stopped a climb.
BACK_FROM_WALL = 10.0
# The sum of squared curvatures that may stay outside the subspace: twice the variance that they
# add to the log weights.
OMITTED_CURVATURE = 0.02
# Gradients are differenced over this many sd: of the prior at first, and then of a fit.
FIRST_PROBE, PROBE = 0.01, 0.2
# Without an adjoint, a gradient costs a tangent solve for each point.
DEAREST_GRADIENT = 64

# Jumping
# The draws of a round, at least and at most.
ROUND, LARGEST_ROUND = 512, 4096
# The effective draws that a fit needs: a base, and more for each informed direction. A regression
# finds the directions, and leaves the moments only to correct them.
BASE_SIZE, SIZE_EACH, SIZE_EACH_REGRESSED, LARGEST_SIZE = 150, 20, 5, 1200
# The share of the pool's effective size that one rise in temperature keeps.
KEPT_BY_RISE = 0.25
# Acceptance rates of jumps. Below the first two, local moves do better: on the way, and at the
# end. With the defensive components, a perfect fit accepts little more than the last.
POOR, USABLE, EXCELLENT = 0.15, 0.5, 0.75
# Jumps that accept more can carry chains between peaks.
LINKED = 0.03
# In many directions the wide copies' draws are all wasted, and a perfect fit accepts about 0.8.
GAUSSIAN = 0.7
# Peaks whose fits accept less have tails, which draws find only on their way in from the prior.
NEARLY_GAUSSIAN = 0.6
# With several peaks, tempering would lose some, so it starts at this power, from their fits.
REHEATED = 0.25
# Rounds in a row that are poor, or that gain nothing, before warm-up moves on.
PATIENCE = 2
# Another round must save more solves than it costs, in a run of this many draws.
ORDINARY_RUN = 40_000
# The weights of the wide copies while adapting, and the choices once frozen; that of the prior.
WIDE_SHARE, WIDE_SHARES, PRIOR_SHARE = 0.2, (0.01, 0.02, 0.05, 0.1, 0.2, 0.3), 0.005
# With an unknown noise level: the first weights of the rungs, from the widest to the narrowest, and
# the part that those keep, since a rung that is never drawn from cannot show its worth.
RUNGS, KEPT_OF_RUNGS = (0.02, 0.05, 0.14, 0.35, 0.14, 0.06, *[0.02] * 12), 0.2
# The values that a ladder may hold. Beyond, local moves follow the noise level at less cost.
LADDER_VALUES = 2**24
# The effective share of draws below which a fit has tails to learn, that only large rounds reach.
HEAVY_TAILED = 0.5
# One Gaussian this efficient leaves too little for a second to gain.
GOOD_ENOUGH = 0.8
# Each mode's weight is raised to this part of an equal share.
LEAST_SHARE = 0.5
# A round aims at this many times the draws that its fit needs, so that λ can rise as well. With
# under the second, the last rise went too far.
SURPLUS, SHORTAGE = 2.5, 0.25
# A poor round that gains this factor is not held against the jumps, and a leap in λ must gain it.
CLEAR_GAIN = 1.5
# A regression's error must fall by this factor before its new directions are believed.
BELIEVED = 0.7
# Modes are protected from the time they begin to part, at this many sd.
PARTING = 3.3
# A mode is given up if its log share is below the first now and at temperature 1, or below the
# second once the temperature is 1.
HOPELESS, NEGLIGIBLE = -30.0, -9.2

# Walking
# Enough to tell a correlation of 0.25 from 0 in one round.
CHAINS = 128
# With neither a gradient nor a surrogate, fits rest on moments, which need more states.
BLIND_CHAINS = 256
# Informed directions. Among more, slow chains look like clusters, and one peak is climbed to
# directly, since tempering takes a step for every few of them.
MANY = 16
# The rounds to expect for each factor of e in temperature, by which a budget is shared among them.
ROUNDS_PER_LOG = 5
# A round ends once the chains' correlation with its start has fallen to this.
DECORRELATED = 0.25
# A move's steps in its trial, the snapshots of a round, and its solves without gradients at most.
TRIAL, SNAPSHOTS, LONGEST_ROUND = 4, 12, 25_000
# Acceptance rates: the optimum of a random walk, and of leapfrog. A surrogate's is the former,
# since its rejected paths still teach it.
STEP_ACCEPTANCE, LEAP_ACCEPTANCE = 0.25, 0.8
# A path has failed outright if its chance of acceptance is below this.
FAILED = 0.01
# The share of paths that may fail outright. About as much of the posterior lies in necks too thin
# for the leap, and is seldom visited.
FAILING_PATHS = 0.01
# If the other paths accept more, the failures are not the leap's doing.
EXACT = 0.98
# Paths that make this much progress are preferred at temperature 1, since no other move enters a
# neck, and progress cannot show what is never visited.
WORKING_PATHS = 0.1
# A path's square jump at most, against an independent draw's. Its squares then correlate by 0.1.
OVERSHOOT = 1.3
# Against the slowest quarter of the directions: one that is slower is so by more than noise.
LAGGING = 0.7
# Some steps must stay short, for they are what frees a chain from a thin tail.
LARGEST_STEP, STEP_SPREAD = 0.8, 2.0
# A path's length in sd at most, and its leaps with the model's gradient and with a surrogate's.
LONGEST_PATH, MOST_LEAPS, MOST_FREE_LEAPS = 16.0, 256, 48
# The solves for an independent draw beyond which a surrogate is worth its training.
SLOW = 16
# The informed directions beyond which it is no match for the model's gradient.
LEARNABLE = 64
# The solves that it needs in each round, and the latest ones that it is trained on.
NEW_EXAMPLES, EXAMPLES = 2500, 32_768
# Its passes of training in a round at temperature 1, where its error lasts. On the way it has one.
FINAL_PASSES = 4
# How far a solve's tempered log-likelihood may be below the median and still be worth learning.
RELEVANT = 30.0
# The variance in log weights that weak directions may add if dropped. Kicks take their place, and
# each leap is cheaper.
OMITTED_BY_PATHS = 0.3
# Rounds at temperature 1 at most, and the gain in progress for each solve that earns another.
FINAL_ROUNDS, WORTHWHILE_GAIN = 10, 1.15

# Searching
# The share of the prior down to which it rules basins out, if its allowance lasts.
AIM = 0.01
# That allowance in solves: at least, and at least once two modes are known.
LEAST_SEARCH, SEARCH_AMONG_MODES = 3072, 25_000
# It grows with a run, by these shares of its warm-up and draws, up to this share of a budget.
SEARCH_SHARES, SEARCH_OF_BUDGET = (0.25, 0.05), 0.15
# It may be overdrawn so many times, to finish the most promising climbs and a few others.
OVERDRAFT = 2
# Prior draws where they need no climbs, which rule out 0.15%; and at most, in a dispute.
LONG_EXPLORATION, LONGEST_EXPLORATION = 5632, 24_000
# The parts are in dispute if only one of them has found a mode with this share of the evidence.
DISPUTABLE = 0.01
# A solve is unexplained if it closes this share of the gap from its prediction up to the peak, in
# up to so many informed directions.
SURPRISE, FEW = 0.1, 4
# Differences in log-likelihood of this size are ordinary within one mode.
ORDINARY = 20.0
# Where the way from an unexplained solve to the nearest known mode is sampled.
STOPS = (0, 0.03, 0.06, 0.12, 0.2, 0.32, 0.5, 0.75)
# A fall on that way is a dip if it passes this, plus this share of the gap up to the peak.
DIP = (2.0, 0.02)
# A peak that the fit loses so many times is given up, with a warning if it may matter.
OFFERS = 2
# Iterations between checks of whether a climb has arrived.
GLANCE = 2
# In log density: a peak this far above the fit is not covered, and a valley this deep parts modes.
LACKED = 3.0
# The quantile of the chains' weights that stands for the heaviest, which may be a stuck chain's.
HEAVIEST = 0.95

# Following tails
# The factor by which a trail goes outwards at each turn, and its distances in sd.
OUTWARDS = 1.5
RADII = tuple(4 * OUTWARDS**turn for turn in range(20))
# It goes on while its slope is this share gentler than the fit's, which is more than a fit's
# error, and until it has fallen so far that even a plateau of 1,000 sd would hold no variance.
HEAVY_PULL, DEEPEST = 0.25, 18.0
# Fewer points say too little about a mode's width.
FOR_QUANTILES = 20
# Trails whose headings have a larger cosine are one.
ALIKE = 0.8
# The share of warm-up that trails may take, if that is over the search's least allowance.
TAILS_OF_WARM_UP = 0.1
# A tail begins so many sd out, and matters if it holds this share of a variance.
TAIL_EDGE, TAIL_SHARE = 3.5, 0.05
# One that matters and ends within so many sd holds 1 in 1,000 draws, so it needs no help.
SHORTEST_TAIL = 10.0
# The states that are shifted to weigh a tail, and the tails of a run at most.
SHIFTED, TAILS = 32, 4

# Freezing
# A branch with less of the posterior has no say in the choice of kernel, and gets this weight.
MINOR = 1e-3
# The weight of the peaks' own Laplace fits and of the tails. What a fit loses is lighter than this.
INSURED_SHARE = 0.04
# Jumps are proposed this many times as often as they are accepted: at least often enough for the
# evidence, and at most so that steps still reach the tails.
JUMP_FACTOR, JUMP_SHARES = 3, (0.02, 0.6)
# Jumps that are worth less than a step get its share times their worth, but at least this.
FEW_JUMPS = 0.1
# The quantile of the directions' progress that sets the thinning. The very least is mostly noise.
SLOWEST = 0.02
# The steps between draws, in mixing times, at least and at most.
THINNING = (1 / 3, 2.0)
# Enough chains to fill a CPU's batch, and steps between draws at most.
LOCAL_CHAINS, MOST_THINNING = 32, 50

# Revising the frozen kernel
# Over the mean. The largest of a sound kernel's weights is seldom half of this.
HEAVY_WEIGHT = 60
# Each mend costs the draws so far, and after the last the chains walk. It patches so many of the
# heaviest points, with this weight.
MENDS, MENDED_POINTS, MENDED_SHARE = 1, 16, 0.05
# Chains with this effective share of their draws would gain little by thinning.
QUICK = 0.25
# Without a budget. Each other revision doubles the steps.
REVISIONS = 5
