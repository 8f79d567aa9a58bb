"""Regress any number of forecasts on a field and on its true features. No chain needs the result.

A forecast and the data share much of what the emulator cannot follow. With the features among its
inputs, a forecast's error is conditioned on the data.
"""

from typing import NamedTuple

import numpy as np

from .._base.batching import lengthened
from .._base.weights import logsumexp, usable
from .fitting import EmulatorFit, learned_features
from .offsets import Offsets
from .process import Design, Settings
from .sensitivity import learn_cell_weights
from .solves import Problem, Solves, columns_of

# The errors are measured on the latest draws that fit the data as well as all but this share of the
# last round; and on so many at most.
_WORST_SHARE = 0.1
_MOST_RECENT = 400
# The settings are tuned on so many columns, and on so many of the latest solves.
_TUNED_COLUMNS = 8
_TUNED_SOLVES = 640
# No earlier round has tuned them. From the usual start, no small step shows a bend's worth.
_STARTS = (Settings(), Settings(length=0.7, nugget=-12.0))
# A forecast can respond to what the data do not, so the prior's modes get this share of the metric.
_MODE_SHARE = 0.5


class Regression(NamedTuple):
    """A Gaussian process on the host.

    Its part that is linear in the cells is `slopes` and then any `mixing`, which spares a large map
    a slope for every pair of cells.
    """

    centre: np.ndarray
    bent: np.ndarray
    knots: np.ndarray
    settings: Settings
    weights: np.ndarray
    slopes: np.ndarray
    mixing: np.ndarray | None

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        offsets = Offsets(inputs, np.arange(len(inputs)), self.centre)
        bent, linear = offsets.project(self.bent), offsets.project(self.slopes)
        products = bent @ self.knots.T
        distances = np.sum(bent**2, axis=1)[:, None] + np.sum(self.knots**2, axis=1) - 2 * products
        kernel = 1 + np.exp(-np.exp(-2 * self.settings.length) * distances / 2)
        kernel += np.exp(self.settings.linear) * products
        return kernel @ self.weights + (linear if self.mixing is None else linear @ self.mixing)


class Regressor:
    """The `solves` in an `order` that ends with the `recent` ones, which sample the posterior."""

    def __init__(self, problem: Problem, solves: Solves, fit: EmulatorFit) -> None:
        prior, is_recent = problem.prior, _mark_posterior_draws(problem, solves)
        self.order, self.recent = np.argsort(is_recent, kind="stable"), int(is_recent.sum())
        features = learned_features(problem, fit.compressions, solves.features)
        features = np.where(np.isfinite(features), features, fit.predict(solves.fields))
        inputs = join_inputs(solves.fields, features)
        # The features together weigh as much as the field.
        variances = features.var(axis=0) * features.shape[1]
        of_features = np.divide(1, variances, np.zeros(len(variances)), where=variances > 1e-12)
        self._first_weights = np.append(prior.cell_weights, of_features)
        self._group_sizes = [*prior.group_sizes, features.shape[1]]
        bent = lengthened(fit.tuning.metric.bent_covectors(_MODE_SHARE), inputs.shape[1])
        offsets = Offsets.about_last(inputs, self.order, self.recent)
        self._design = Design(offsets, self.recent, self.recent, bent, np.ones(len(inputs)))

    def tune(self, outputs: np.ndarray) -> tuple[Design, Settings]:
        """Return a design and settings that suit the `outputs`.

        Those are of order 1, (solve, column) in the `order`, with NaN where unknown.
        """
        design = self._design
        given = (design.distrust, self._first_weights, self._group_sizes)
        weights = learn_cell_weights(design.offsets, outputs, self.recent, *given)
        design = design.with_cell_weights(weights)
        some = outputs[:, :: -(-outputs.shape[1] // _TUNED_COLUMNS)].copy()
        some[:-_TUNED_SOLVES] = np.nan
        groups = columns_of([1] * some.shape[1])
        return design, min(design.tune(start, some, groups) for start in _STARTS)[1]

    def regress(self, outputs: np.ndarray) -> tuple[Regression, np.ndarray]:
        """Return the regression of the `outputs`, and each solve's leave-one-out prediction."""
        design, settings = self.tune(outputs)
        weights, errors = design.regress(settings, outputs, len(outputs))
        predicted = np.where(np.isnan(errors), design.kernel(settings) @ weights, outputs - errors)
        is_wide = outputs.shape[1] > len(outputs)
        slopes = design.cell_slopes(settings, np.eye(len(outputs)) if is_wide else weights)
        parts = (design.bent, design.knots, settings, weights, slopes, weights if is_wide else None)
        return Regression(design.offsets.centre, *parts), predicted


def _mark_posterior_draws(problem: Problem, solves: Solves) -> np.ndarray:
    """Mark the last round's draws, and the earlier ones that fit the data about as well."""
    pairs = zip(problem.links, problem.groups, strict=True)
    by_branch = np.column_stack([link.values(solves.features[:, part]) for link, part in pairs])
    values = logsumexp(usable(by_branch) + problem.log_weights)
    is_last = ~solves.is_scout & (solves.rounds == solves.rounds[-1])
    worked = values[is_last & np.isfinite(values)]
    least = np.quantile(worked, _WORST_SHARE) if len(worked) else -np.inf
    is_marked = is_last | (~solves.is_scout & (solves.rounds > 0) & (values > least))
    return is_marked & (np.cumsum(is_marked[::-1])[::-1] <= _MOST_RECENT)


def join_inputs(fields: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.hstack([fields, features], dtype=fields.dtype)
