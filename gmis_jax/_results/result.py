"""What a run returns."""

import dataclasses
import functools
import html
import os
from collections.abc import Callable
from typing import Any, final
from warnings import warn

import numpy as np

from .._base.checks import optional_module, whole_number
from .._base.coordinates import Mesh
from .._diagnostics import convergence
from .._diagnostics.catalogue import CodedWarning
from .._diagnostics.causes import are_unusable
from .._mixture.proposal import Proposal
from .._storage.datasets import Observed, Replicas, arviz_groups
from .._storage.result_file import SavedResult, read_result, write_result
from . import summary
from .draw_clusters import kmeans_clusters
from .mode_weights import Mode, modes_of

# An array, or a dict of them for named unknowns.
Field = Any
_FIGURES = (
    *("acceptance_rate", "log_evidence", "log_evidence_error", "pareto_k", "num_evaluations"),
    *("num_failed", "thinning", "complete", "method", "num_derivatives", "_why_no_derivatives"),
    *("_smallest_basin", "_misfits", "_strain", "_covariance_error"),
    *("approximation_error", "_check", "_why_no_emulator", "_rhat"),
    *("_errors", "_weight_errors"),
)


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The draws after warm-up, and what is known of their quality. Read `warnings` first.

    Attributes:
        draws: (chain, draw, *field), or a dict of such arrays. With `keep`, what it returned.
        hyperparameters: Each inferred length, variance and noise level by name, (chain, draw).
        extras: What the model returned as `(output, extras)`, by name, (chain, draw, ...).
        sample_stats: `log_likelihood`, `onsager_machlup`, `accepted` and `mode`, (chain, draw).
        history: `phase`, `evaluations`, `temperature` and `acceptance` through the whole run.
        modes: The separated modes, heaviest first, each with its `weight`, `weight_error` and
            `mean`. `sample_stats["mode"]` indexes them.
        branch_probabilities: The posterior probability of each model of a `MixtureLikelihood`.
        acceptance_rate: The share of moves that were accepted after warm-up.
        approximation_error: None for exact draws. For an emulator's, the largest estimated error
            of any unknown's, hyperparameter's or extra's mean or sd, in posterior sd.
        log_evidence: None for `PCN`, which cannot estimate it; so is `log_evidence_error`.
        pareto_k: The tail shape of the weights. None unless every move was an independent one.
        num_evaluations: The forward, tangent and adjoint solves, warm-up and padding included.
        num_derivatives: The tangent and adjoint solves among them.
        num_failed: The fields for which a solve failed, in any branch.
        thinning: The steps from one draw to the next.
        complete: False if Ctrl-C or the budget ended the run early.
        warnings: Strings, each with a stable `code`, its `message` and its `remedy`.
        method: The name of the method that ran.
        proposal: The frozen mixture. None if the run ended in warm-up.
    """

    draws: Field
    hyperparameters: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    modes: tuple[Mode, ...]
    branch_probabilities: np.ndarray | None
    acceptance_rate: float
    approximation_error: float | None
    log_evidence: float | None
    log_evidence_error: float | None
    pareto_k: float | None
    num_evaluations: int
    num_derivatives: int
    num_failed: int
    thinning: int
    complete: bool
    warnings: list[CodedWarning]
    method: str
    proposal: Proposal | None
    _mean: Field
    _std: Field
    _meshes: tuple[Mesh | None, ...]
    _spectrum: np.ndarray
    _observed: tuple[Observed, ...]
    # They take three times as much memory as the predictions, so they are made only when asked for.
    _replicas: Callable[[], dict[str, Replicas]]
    _misfits: dict[str, float]
    # The prior sd by which the data have moved the unknowns, if that is too many.
    _strain: float | None
    _covariance_error: float
    _is_reduced: bool
    _why_no_derivatives: str
    _why_no_emulator: str
    # The share of the prior above which the search rules out a basin. None in older files.
    _smallest_basin: float | None
    # An emulator's last `solves`, how many `failed`, and its `prediction_error` on the rest.
    _check: dict[str, float] | None
    # The errors of each quantity's mean and sd, and of each mode's weight, that an emulator adds.
    _errors: dict[str, list[float]]
    _weight_errors: list[float] | None
    # The R-hat that a warning gives, which the summary then repeats.
    _rhat: float | None = None
    # For plots of predictions. It is neither saved nor pickled.
    _likelihood: Callable[[Any], Any] | None = None

    def mean(self) -> Field:
        """Return the posterior mean of the whole field, whatever `keep` stored.

        Returns:
            An array in the shape of the field, or a dict of them for named unknowns.
        """
        return each_part(np.copy, self._mean)

    def std(self) -> Field:
        """Return the posterior standard deviation of the whole field, whatever `keep` stored.

        Returns:
            An array in the shape of the field, or a dict of them for named unknowns.
        """
        return each_part(np.copy, self._std)

    def ess(self) -> Field:
        """Compute the bulk effective sample size (Vehtari et al., 2021).

        Returns:
            A value for each point of `draws`, as an array or a dict of them.
        """
        return each_part(self._bulk_ess, self.draws)

    def _bulk_ess(self, draws: np.ndarray) -> np.ndarray:
        # Chains that never moved would pass for a constant, whose ESS is perfect.
        return np.minimum(convergence.bulk_ess(draws), np.inf if self.acceptance_rate else 1)

    def rhat(self) -> Field:
        """Compute the rank-normalised split R-hat (Vehtari et al., 2021).

        Returns:
            A value for each point of `draws`, as an array or a dict of them.
        """
        return each_part(convergence.rhat, self.draws)

    @property
    def onsager_machlup(self) -> np.ndarray:
        """The Onsager–Machlup functional −log L + ½|ξ|² of each draw, (chain, draw)."""
        return self.sample_stats["onsager_machlup"]

    @functools.cached_property
    def predictions(self) -> Field:
        """What each draw predicts, without noise: (chain, draw, *data). It solves nothing.

        Several data sets give a dict by their names, and a plain log-likelihood gives None. A
        missing datum has NaN. Of a data set that was too large to keep, the last axis holds only
        the part that was kept.
        """
        found = {}
        for data in (observed for observed in self._observed if observed.name in self._predicted):
            rows, found[data.name] = self._predicted[data.name]
            if len(rows) >= min(np.isfinite(data.values).sum(), data.values.size / 2):
                kept = found[data.name]
                whole = np.full((*kept.shape[:2], data.values.size), np.nan, kept.dtype)
                whole[..., rows] = kept
                found[data.name] = whole.reshape(kept.shape[:2] + data.values.shape)
        is_plain = [observed.name for observed in self._observed] == ["y"]
        return found.get("y") if is_plain else found or None

    @functools.cached_property
    def _predicted(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The flat rows of each data set that were kept, and their predictions."""
        kept = self._replicas().items()
        return {
            name: (replicas.rows, replicas.predicted)
            for name, replicas in kept
            if replicas.predicted is not None
        }

    def autocorrelation(self, max_lag: int = 100, of: np.ndarray | None = None) -> Field:
        """Compute the autocorrelation along the chains, averaged over them.

        Args:
            max_lag: The largest lag. Chains that are too short for it give fewer lags.
            of: A series (chain, draw, ...) to use in place of `draws`.

        Returns:
            An array (lag, *field) that starts at lag 0, or a dict of them.
        """
        lags = whole_number("max_lag", max_lag)
        return each_part(
            lambda x: convergence.autocorrelation(x, lags), self.draws if of is None else of
        )

    def clusters(self, count: int | None = None) -> tuple[Mode, ...]:
        """Cluster the `draws` by k-means.

        Args:
            count: The number of clusters. By default BIC chooses it.

        Returns:
            The clusters, heaviest first, each with its `weight`, `weight_error` and `mean`.
        """
        return modes_of(*kmeans_clusters(self.draws, count))

    def summary(self) -> str:
        """Describe the run in a few lines.

        Returns:
            Text that says what went wrong and what to do about it, if anything did, and then gives
            the main figures.
        """
        rows = summary.of_run(self._figures(), self.sample_stats["accepted"].shape)
        # An emulator's chains mix well however wrong it is.
        bulk_ess = None if self._check else self._bulk_ess
        if self.onsager_machlup.size and bulk_ess:
            rows |= summary.of_mixing(self.draws, self.acceptance_rate, bulk_ess, self._rhat)
        if are_unusable(self.warnings, self._rhat):
            rows["estimates"] = "not shown, since these draws must not be used"
        elif self.onsager_machlup.size:
            rows |= summary.of_weights(self._figures(), self.modes, self.branch_probabilities)
            rows |= summary.of_search(self._smallest_basin)
            rows |= summary.of_fit(self._misfits, self._strain, self._covariance_error)
            rows |= summary.of_scalars(self._mean, self._std)
            rows |= summary.of_hyperparameters(self.hyperparameters, bulk_ess)
            rows |= summary.of_extras(self.extras)
            rows |= summary.of_errors(self._errors)
        return summary.of_approximation(self._figures()) + summary.as_text(self.warnings, rows)

    def to_arviz(self) -> Any:
        """Convert the result for ArviZ, which must be installed. It solves nothing.

        Returns:
            An `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x.
        """
        arviz = optional_module("arviz", "arviz")
        meshes, replicas = None if self._is_reduced else self._meshes, self._replicas()
        for name, values, *_ in self._observed:
            if name in replicas and len(rows := replicas[name].rows) < np.isfinite(values).sum():
                warn(
                    f"`log_likelihood` and `posterior_predictive` cover {len(rows):,} of the "
                    f"{values.size:,} data in {name!r}, and so does a total such as az.loo's. The "
                    "rest were ignored, or too many to keep: fewer `draws` leave room for more.",
                    stacklevel=2,
                )
        derived = [*self.hyperparameters.items(), *self.extras.items()]
        groups = arviz_groups(
            self.draws, derived, self.sample_stats, meshes, self._observed, replicas
        )
        groups.pop("predicted", None)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        import xarray as xr

        return xr.DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `gm.load`, ArviZ and xarray open.

        Args:
            path: The file to write. One that exists is replaced.
        """
        # A user may have added plain strings to the list.
        warnings = [
            vars(text if isinstance(text, CodedWarning) else CodedWarning("", text, ""))
            for text in self.warnings
        ]
        saved = SavedResult(
            figures=self._figures() | {"warnings": warnings},
            draws=self.draws,
            sample_stats=self.sample_stats,
            history=self.history,
            hyperparameters=self.hyperparameters,
            extras=self.extras,
            observed=self._observed,
            replicas=self._replicas(),
            mean=self._mean,
            std=self._std,
            modes=self.modes,
            branch_probabilities=self.branch_probabilities,
            spectrum=self._spectrum,
            meshes=self._meshes,
            is_reduced=self._is_reduced,
            proposal=None if self.proposal is None else self.proposal._as_arrays(),
        )
        write_result(saved, path)

    def _figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIGURES}

    def __getstate__(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names} | {"_likelihood": None}

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(self.summary())}</pre>'


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result.

    Args:
        path: A file that `Result.save` wrote, in this release or an earlier one.

    Returns:
        The result.
    """
    saved = read_result(path)
    return Result(
        **{name: saved.figures[name] for name in _FIGURES},
        warnings=[CodedWarning(**parts) for parts in saved.figures["warnings"]],
        draws=saved.draws,
        sample_stats=saved.sample_stats,
        history=saved.history,
        modes=modes_of(
            saved.sample_stats["mode"],
            (mean for _, mean in saved.modes),
            saved.figures["_weight_errors"],
        ),
        branch_probabilities=saved.branch_probabilities,
        proposal=None if saved.proposal is None else Proposal._from_arrays(saved.proposal),
        _mean=saved.mean,
        _std=saved.std,
        _meshes=saved.meshes,
        hyperparameters=saved.hyperparameters,
        extras=saved.extras,
        _replicas=functools.partial(dict, saved.replicas),
        _spectrum=saved.spectrum,
        _observed=saved.observed,
        _is_reduced=saved.is_reduced,
    )


def each_part(function: Callable[[np.ndarray], Any], field: Field) -> Field:
    if isinstance(field, dict):
        return {name: function(part) for name, part in field.items()}
    return function(field)
