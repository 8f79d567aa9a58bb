"""What a model's adjoint gives an emulator: a peak to start from, and Jacobians to build on."""

import numpy as np

from .._base.arrays import Array
from .._geometry import optimiser
from .._geometry.gradients import DIFFERENCE_STEP
from .._mixture.components import Components, Gaussian
from .._mixture.density import Capacity, pack
from .._solves.jacobian import Jacobian, rows_of_a_call
from .._warmup.start import gradient_check
from .compression import leading_directions
from .likelihood import quadratic_of
from .model import Model
from .rounds import EmulatedPosterior
from .solves import Slopes, Solves, columns_of, cost_of

# The share of the budget that a whole Jacobian may take.
_WHOLE = 1 / 2
# The share that a part of one may take, if the whole costs too much.
_PART = 1 / 4
# Its rows at most, for each direction of the prior. As many plain solves would teach more.
_OF_DIRECTIONS = 1 / 4
# A further Jacobian is taken only if all derivatives then stay within this share.
_FURTHER = 1 / 3
# The rows that are taken of a Jacobian which the model gives whole. They are kept in checkpoints.
_MOST_SUPPLIED = 2048
# The values that the rows of any Jacobian may hold.
_MOST_VALUES = 2**28
# The solves that compare a black box's Jacobian with a difference.
_CHECK = 2
# The latest solves in which the directions of a part are sought.
_SKETCHED = 512
# The optimiser's iterations, at least and at most.
_FEWEST_ITERATIONS = 4
_MOST_ITERATIONS = 24
# It ends once a step promises less log density than this.
_ARRIVED = 1.0


class Adjoints:
    """The derivatives that an emulator with this `budget` can afford."""

    def __init__(self, model: Model, budget: int) -> None:
        self._model, self._budget, evaluator = model, budget, model.evaluator
        rows = budget / (evaluator.gradient_cost - 1)
        most = rows if sum(model.sizes) < _WHOLE * rows else _PART * rows / len(model.sizes)
        most = min(most, _OF_DIRECTIONS * model.prior.rank)
        if evaluator.outside.has_jacobians:
            calls = max(int(_PART * budget / 2 / len(model.sizes)), 1)
            most = min(_MOST_SUPPLIED, calls * rows_of_a_call(evaluator))
        most = min(most, _MOST_VALUES // evaluator.unknowns.dimension)
        self._counts = [max(min(size, int(most)), 1) for size in model.sizes]
        pairs = zip(model.terms, self._counts, strict=True)
        self._jacobians = [Jacobian(evaluator, terms, count) for terms, count in pairs]
        self._cost = sum(
            jacobian.cost(n) for jacobian, n in zip(self._jacobians, self._counts, strict=True)
        )
        self._cost += _CHECK * evaluator.is_external

    def optimisation_length(self, round_size: int) -> int:
        """Return the optimiser's iterations, or 0 if too few would fit.

        It keeps one worker busy for as long as a round keeps all.
        """
        evaluator = self._model.evaluator
        length = round_size // (evaluator.outside.workers * (evaluator.gradient_cost - 1))
        is_possible = len(self._jacobians) == 1 and self._cost <= _WHOLE * self._budget + 1
        return min(length, _MOST_ITERATIONS) if is_possible and length >= _FEWEST_ITERATIONS else 0

    def is_jacobian_due(
        self, belief: EmulatedPosterior, solved: int, taken: tuple[Slopes, ...], first: int
    ) -> bool:
        """Whether to take a Jacobian now.

        One is due once half of the solves have found the posterior, if the error is still above
        noise.
        """
        paid = cost_of(taken) + self._cost
        is_affordable = paid <= (_FURTHER if taken else 1) * self._budget
        is_halfway = 1 / 2 <= solved / max(self._budget - paid, 1) < 3 / 4
        is_new = all(slopes.round <= first for slopes in taken)
        return (
            is_affordable
            and is_halfway
            and is_new
            and belief.fit.squared_error > 1
            and not self._are_wrong
        )

    def slopes(self, coefficients: np.ndarray, solves: Solves) -> tuple[Slopes, ...]:
        """Return the slopes of all features, or if too many, of the combinations that vary most."""
        found = []
        for branch, columns in enumerate(columns_of(self._model.sizes)):
            features, count = solves.features[-_SKETCHED:, columns], self._counts[branch]
            directions = np.eye(count)
            if count < features.shape[1]:
                centre = np.ma.filled(np.ma.masked_invalid(features).mean(axis=0), 0)
                directions = leading_directions(features, centre.astype(features.dtype), 1, count)
            jacobian, number = self._jacobians[branch], int(solves.rounds[-1]) + 1
            gradients = jacobian(coefficients, directions)
            found.append(
                Slopes(number, branch, directions, gradients, jacobian.cost(len(gradients)))
            )
        is_external = self._model.evaluator.is_external
        return self._check_slopes(coefficients, found) if is_external else tuple(found)

    def _check_slopes(self, coefficients: np.ndarray, found: list[Slopes]) -> tuple[Slopes, ...]:
        """Check the slopes against a difference in one direction.

        Wrong ones keep only their cost.
        """
        model, evaluator = self._model, self._model.evaluator
        step = DIFFERENCE_STEP * model.prior.draw(1, np.random.default_rng(0))
        ends = np.vstack([coefficients + step, coefficients - step])
        latents, _, _, by_term = evaluator(ends, by_term=True)
        change = np.subtract(*np.asarray(latents))[: model.prior.cells]
        rises = [
            np.hstack([np.subtract(*np.asarray(by_term[n])) for n in terms])
            for terms in model.terms
        ]
        true = np.hstack(
            [slopes.directions @ rise for slopes, rise in zip(found, rises, strict=True)]
        )
        predicted = np.hstack([slopes.gradients @ change for slopes in found])
        found[0] = found[0]._replace(cost=found[0].cost + _CHECK)
        if (size := np.sqrt(np.nansum(true**2))) > 0:
            error = np.sqrt(np.nansum((predicted - true) ** 2)) / size
            if reason := gradient_check.judged(evaluator, float(error)):
                evaluator.forgo_derivatives(reason)
                return tuple(slopes._replace(gradients=0 * slopes.gradients) for slopes in found)
        return tuple(found)

    @property
    def _are_wrong(self) -> bool:
        return bool(self._model.evaluator.counts.why_no_derivatives)

    def optimise(
        self, belief: EmulatedPosterior, solves: Solves, length: int
    ) -> tuple[Gaussian, Slopes]:
        """Return a Gauss–Newton fit at the optimum nearest to the best solve, and its Jacobian.

        The fit is of the coefficients, with unknown lengths and variances held. The Jacobian's cost
        includes the optimising.
        """
        evaluator, prior, subspace = self._model.evaluator, self._model.prior, belief.fit.subspace
        (link,) = self._model.links
        (_, directions, stds), before = belief.population.mixture.main, evaluator.spent
        main = Gaussian(prior.origin(prior.median_scores), directions @ subspace.basis, stds)
        metric = pack(Components.of(main), Capacity(1, 1))

        def gradient(rows: Array) -> tuple[Array, Array]:
            held = prior.with_scores(np.asarray(rows), subspace.scores)
            values, gradients = evaluator.gradient(held, 0)
            return values, prior.with_scores(np.asarray(gradients), prior.median_scores)

        solved = solves.take(np.isfinite(solves.features[:, 0]))
        best = subspace.locate(solved.fields[[link.values(solved.features).argmax()]])
        strides = [_FEWEST_ITERATIONS] + [1] * (length - _FEWEST_ITERATIONS)
        iterate, _ = optimiser.optimised(
            best @ subspace.basis,
            gradient,
            metric,
            strides,
            lambda state, _: not state.promise[0] > _ARRIVED,
        )
        top = prior.with_scores(
            np.asarray(optimiser.position(iterate.best, metric)), subspace.scores
        )
        (slopes,) = self.slopes(top, solves)
        weighted = slopes.directions * quadratic_of(link, solved.features).scales
        root = np.linalg.qr(weighted.T, mode="r") @ prior.pull_back(slopes.gradients, top[0])
        _, gains, directions = np.linalg.svd(root, full_matrices=False)
        held = np.zeros((len(subspace.scores), len(top[0])))
        held[np.arange(len(held)), evaluator.unknowns.score_positions] = 1
        fit = Gaussian(
            top[0],
            np.vstack([directions, held]),
            np.append((1 + gains**2) ** -0.5, np.zeros(len(held))),
        )
        return fit, slopes._replace(cost=evaluator.spent - before)
