"""One branch of a likelihood whose model runs outside JAX."""

import jax
import numpy as np

from .._likelihoods import Branch, Misfit, require_scalar
from .._models.base import ModelError, Solver
from .._priors.unknowns import Layout

# So many failures in a row mean a broken model, and not unlucky fields.
_HOPELESS_RUN = 256


class ExternalBranch:
    def __init__(self, branch: Branch, solve: Solver, layout: Layout) -> None:
        self._misfit: Misfit | None = jax.device_put(branch.misfit)
        self._solve, self._layout = solve, layout
        self._errors_in_a_row = 0
        self._familiar: tuple[tuple[int, ...], np.dtype] | None = None
        self.first_failure = ""
        self.last_failure = ""

    def __call__(self, fields: np.ndarray, needed: range) -> tuple[np.ndarray, jax.Array | None]:
        """Log-likelihoods and residuals, NaN for the rows that failed or were not needed."""
        inputs = [self._layout.unflatten(fields[row].astype(np.float64)) for row in needed]
        size = 1 if self._misfit is None else self._misfit.data.size
        outputs = np.full((len(fields), size), np.nan)
        for row, outcome in zip(needed, self._solve(inputs), strict=True):
            if isinstance(outcome, str):
                self.first_failure = self.first_failure or outcome
                self.last_failure = outcome
                self._errors_in_a_row += 1
            else:
                is_familiar = (outcome.shape, outcome.dtype) == self._familiar
                outputs[row] = outcome.reshape(-1) if is_familiar else self._checked(outcome)
                self._errors_in_a_row = 0
        if self._misfit is None:
            with np.errstate(over="ignore"):
                return outputs[:, 0].astype(fields.dtype), None
        return _misfits(self._misfit, outputs)

    @property
    def is_broken(self) -> bool:
        return self._errors_in_a_row >= _HOPELESS_RUN

    def broken_error(self) -> ModelError:
        return ModelError(
            f"The model failed on each of its last {self._errors_in_a_row} calls, so the run "
            f"stops. Mend it and call again. The last failure was:\n{self.last_failure}"
        )

    def _checked(self, output: np.ndarray) -> np.ndarray:
        if output.dtype.kind not in "fiubc":
            raise TypeError(
                f"The model must return an array of numbers, but it returned {output!r}."
            )
        if self._misfit is None:
            require_scalar(output)
        elif output.size == 1 and np.isnan(output).all():
            return output.reshape(1)
        else:
            self._misfit.flat_predictions(output)
        self._familiar = (output.shape, output.dtype)
        return output.reshape(-1)


@jax.jit
def _misfits(misfit: Misfit, predictions: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(misfit)(predictions)
