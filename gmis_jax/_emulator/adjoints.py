"""What a model's adjoint gives an emulator: a peak to start from, and Jacobians to build on."""

import numpy as np

from .._base.arrays import Array
from .._evaluation.jacobian import Jacobian, rows_of_a_call
from .._geometry import optimiser
from .._geometry.gradients import DIFFERENCE_STEP
from .._mixture.components import Components, Gaussian
from .._mixture.density import pack
from .._warmup.start import gradient_check
from .compression import leading_directions
from .laplace import capacity
from .likelihood import quadratic_of
from .model import Model
from .rounds import Belief
from .solves import Slopes, Solves, columns_of, cost_of

# The share of the budget that a whole Jacobian may take, and else a part of one.
_WHOLE, _PART = 1 / 2, 1 / 4
# Its rows at most, for each input. As many plain solves as inputs would teach more than all rows.
_OF_INPUTS = 1 / 4
# A further Jacobian is taken only if all derivatives then stay within this share.
_FURTHER = 1 / 3
# The rows that are taken of a Jacobian which the model gives whole. They are kept in checkpoints.
_MOST_SUPPLIED = 2048
# The solves that compare a black box's Jacobian with a difference.
_CHECK = 2
# The latest solves in which the directions of a part are sought.
_SKETCHED = 512
# The optimiser's iterations at least and at most. It ends once a step promises less log density.
_FEWEST_ITERATIONS, _MOST_ITERATIONS, _ARRIVED = 4, 24, 1.0


class Adjoints:
    """For an emulator with this `budget`."""

    def __init__(self, model: Model, budget: int) -> None:
        self._model, self._budget, evaluator = model, budget, model.evaluator
        rows = budget / (evaluator.gradient_cost - 1)
        most = rows if sum(model.sizes) < _WHOLE * rows else _PART * rows / len(model.sizes)
        most = min(most, _OF_INPUTS * model.reduction.size)
        if evaluator.outside.has_jacobians:
            calls = max(int(_PART * budget / 2 / len(model.sizes)), 1)
            most = min(_MOST_SUPPLIED, calls * rows_of_a_call(evaluator))
        self._counts = [max(min(size, int(most)), 1) for size in model.sizes]
        pairs = zip(model.terms, self._counts, strict=True)
        self._jacobians = [Jacobian(evaluator, terms, count) for terms, count in pairs]
        self._cost = sum(own.cost(n) for own, n in zip(self._jacobians, self._counts, strict=True))
        self._cost += _CHECK * evaluator.is_external

    def optimisation_length(self, round_size: int) -> int:
        """It keeps one worker busy for as long as a round keeps all. 0 if that is too short."""
        evaluator = self._model.evaluator
        length = round_size // (evaluator.outside.workers * (evaluator.gradient_cost - 1))
        is_possible = len(self._jacobians) == 1 and self._cost <= _WHOLE * self._budget + 1
        return min(length, _MOST_ITERATIONS) if is_possible and length >= _FEWEST_ITERATIONS else 0

    def is_jacobian_due(
        self, belief: Belief, solved: int, taken: tuple[Slopes, ...], first: int
    ) -> bool:
        """Once half of the solves have found the posterior, if the error is still above noise."""
        paid = cost_of(taken) + self._cost
        is_affordable = paid <= (_FURTHER if taken else 1) * self._budget
        is_halfway = 1 / 2 <= solved / max(self._budget - paid, 1) < 3 / 4
        is_new = all(own.round <= first for own in taken)
        return (
            is_affordable
            and is_halfway
            and is_new
            and belief.fit.squared_error > 1
            and not self._are_wrong
        )

    def slopes(self, point: np.ndarray, solves: Solves) -> tuple[Slopes, ...]:
        """Of all features, or if those are too many, of the combinations that vary most."""
        reduction, found = self._model.reduction, []
        coefficients = reduction.lifted(point[None].astype(solves.points.dtype))
        for branch, columns in enumerate(columns_of(self._model.sizes)):
            features, count = solves.features[-_SKETCHED:, columns], self._counts[branch]
            directions = np.eye(count)
            if count < features.shape[1]:
                centre = np.ma.filled(np.ma.masked_invalid(features).mean(axis=0), 0)
                directions = leading_directions(features, centre.astype(features.dtype), 1, count)
            jacobian, number = self._jacobians[branch], int(solves.rounds[-1]) + 1
            gradients = jacobian(coefficients, directions, reduction.projected)
            found.append(
                Slopes(number, branch, directions, gradients, jacobian.cost(len(gradients)))
            )
        return self._checked(point, found) if self._model.evaluator.is_external else tuple(found)

    def _checked(self, point: np.ndarray, found: list[Slopes]) -> tuple[Slopes, ...]:
        """Against the difference along one direction. Wrong slopes keep only their cost."""
        model, evaluator = self._model, self._model.evaluator
        step = DIFFERENCE_STEP * np.random.default_rng(len(point)).standard_normal(len(point))
        points = np.array([point + step, point - step], evaluator.unknowns.dtype)
        by_term = evaluator(model.reduction.lifted(points), by_term=True).residuals
        rises = [
            np.hstack([np.subtract(*np.asarray(by_term[n])) for n in own]) for own in model.terms
        ]
        true = np.hstack([own.directions @ rise for own, rise in zip(found, rises, strict=True)])
        predicted = np.hstack([own.gradients @ (2 * step) for own in found])
        found[0] = found[0]._replace(cost=found[0].cost + _CHECK)
        if (size := np.sqrt(np.nansum(true**2))) > 0:
            error = np.sqrt(np.nansum((predicted - true) ** 2)) / size
            if reason := gradient_check.judged(evaluator, float(error)):
                evaluator.forgo_derivatives(reason)
                return tuple(own._replace(gradients=0 * own.gradients) for own in found)
        return tuple(found)

    @property
    def _are_wrong(self) -> bool:
        return bool(self._model.evaluator.counts.why_no_derivatives)

    def optimised(self, belief: Belief, solves: Solves, length: int) -> tuple[Gaussian, Slopes]:
        """The Gauss–Newton fit at the optimum nearest to the best solve, and its Jacobian.

        The cost of that includes the optimising.
        """
        evaluator, reduction = self._model.evaluator, self._model.reduction
        (link,) = self._model.links
        main, before = belief.population.mixture.main, evaluator.spent
        metric = pack(Components.of(main), capacity(belief.fit.likelihood))

        def gradient(points: Array) -> tuple[Array, Array]:
            values, gradients = evaluator.gradient(reduction.lifted(np.asarray(points)), 0)
            return values, reduction.projected(gradients)

        solved = solves.take(np.isfinite(solves.features[:, 0]))
        best = solved.points[link.values(solved.features).argmax()]
        strides = [_FEWEST_ITERATIONS] + [1] * (length - _FEWEST_ITERATIONS)
        iterate, _ = optimiser.optimised(
            best[None], gradient, metric, strides, lambda own, _: not own.promise[0] > _ARRIVED
        )
        top = np.asarray(optimiser.position(iterate.best, metric), float)[0]
        (slopes,) = self.slopes(top, solves)
        weighted = slopes.directions * quadratic_of(link, solved.features).scales
        root = np.linalg.qr(weighted.T, mode="r") @ slopes.gradients
        _, gains, directions = np.linalg.svd(root, full_matrices=False)
        fit = Gaussian(top, directions, (1 + gains**2) ** -0.5)
        return fit, slopes._replace(cost=evaluator.spent - before)
