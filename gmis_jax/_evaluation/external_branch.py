"""One branch of a likelihood whose model runs outside JAX."""

from typing import Any

import jax
import numpy as np

from .._likelihoods.branches import Branch
from .._likelihoods.gaussian_noise import Misfit
from .._likelihoods.values import require_scalar
from .._models.external_model import ModelError, Outcome, Solver
from .._priors.unknowns import Layout

# So many failures in a row suggest a broken model, and not unlucky fields.
_HOPELESS_RUN = 256


class ExternalBranch:
    def __init__(self, branch: Branch, solve: Solver, layout: Layout) -> None:
        self._misfit: Misfit | None = jax.device_put(branch.misfit)
        self._solve, self._layout = solve, layout
        self._failures_in_a_row = 0
        self._solvable: np.ndarray | None = None
        self._familiar: tuple[tuple[int, ...], np.dtype] | None = None
        self.first_failure = ""
        self._last_failure = ""

    def __call__(self, fields: np.ndarray, needed: range) -> tuple[np.ndarray, jax.Array | None]:
        """Log-likelihoods and residuals, NaN for the rows that failed or were not needed."""
        inputs = [self._input(fields[row]) for row in needed]
        size = 1 if self._misfit is None else self._misfit.data.size
        outputs = np.full((len(fields), size), np.nan)
        for row, outcome in zip(needed, self._solve(inputs), strict=True):
            if isinstance(outcome, str):
                self.first_failure = self.first_failure or outcome
            else:
                is_familiar = (outcome.shape, outcome.dtype) == self._familiar
                outputs[row] = outcome.reshape(-1) if is_familiar else self._checked(outcome)
            if _is_solved(outcome):
                self._failures_in_a_row, self._solvable = 0, fields[row]
            else:
                self._failures_in_a_row += 1
                self._last_failure = outcome if isinstance(outcome, str) else "It returned NaN."
        # What is too large for float32 becomes infinite, as it would in a JAX model.
        with np.errstate(over="ignore"):
            rounded = outputs.astype(fields.dtype)
        if self._misfit is None:
            return rounded[:, 0], None
        # Only an infinity that the model itself returns marks a field as impossible.
        return _misfits(
            self._misfit, np.where(np.isinf(rounded) == np.isinf(outputs), rounded, np.nan)
        )

    def error_if_broken(self) -> ModelError | None:
        """A model is broken if it keeps failing, even on a field that it solved before."""
        if self._failures_in_a_row < _HOPELESS_RUN:
            return None
        if self._solvable is not None and _is_solved(*self._solve([self._input(self._solvable)])):
            self._failures_in_a_row = 0
            return None
        return ModelError(
            f"No finite value came from the model's last {self._failures_in_a_row} calls, so the "
            f"run stops. Mend it and call again. The last failure was:\n{self._last_failure}"
        )

    def _input(self, field: np.ndarray) -> Any:
        return self._layout.unflatten(field.astype(np.float64))

    def _checked(self, output: np.ndarray) -> np.ndarray:
        if output.dtype.kind not in "fiubc":
            raise TypeError(
                f"The model must return an array of numbers, but it returned {output!r}."
            )
        if self._misfit is None:
            require_scalar(output)
        elif output.size == 1 and not np.isfinite(output).all():
            return output.reshape(1)
        else:
            self._misfit.flat_predictions(output)
        self._familiar = (output.shape, output.dtype)
        return output.reshape(-1)


def _is_solved(outcome: Outcome) -> bool:
    return not isinstance(outcome, str) and not np.isnan(outcome).all()


@jax.jit
def _misfits(misfit: Misfit, predictions: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(misfit)(predictions)
