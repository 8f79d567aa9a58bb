"""Two solvers of the heat problem that share no code with the package's, for its references.

Both use second-order finite volumes on two meshes and Richardson extrapolation. At x = 1,
∂T/∂x = −leak · T. They return T(0.9, t) at the 50 observation times.
"""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

DURATION, OBSERVATIONS, SENSOR = 2.0, 50, 0.9
_BLOWN_UP = 100


def precise_history(flux: np.ndarray, leak: float) -> np.ndarray | None:
    """By the method of lines on 101 and 201 nodes, with Radau. None if the temperature blows up."""
    coarse = _radau(flux, leak, cells=100)
    fine = None if coarse is None else _radau(flux, leak, cells=200)
    return None if fine is None else (4 * fine - coarse) / 3


def histories(fluxes: np.ndarray, leak: float, cells: int = 20) -> np.ndarray:
    """For many fluxes at once, one to a row. A blow-up gives huge values or NaN."""
    with np.errstate(all="ignore"):
        return (4 * _bdf2(fluxes, leak, 2 * cells) - _bdf2(fluxes, leak, cells)) / 3


def _widths(cells: int) -> np.ndarray:
    return np.r_[0.5, np.ones(cells - 1), 0.5] / cells


def _radau(flux: np.ndarray, leak: float, cells: int) -> np.ndarray | None:
    knots, widths = np.linspace(0, DURATION, len(flux)), _widths(cells)

    def heating(t: float, temperature: np.ndarray) -> np.ndarray:
        left, right = temperature[0], temperature[-1]
        flows = (
            [(1 + left**2) * np.interp(t, knots, flux)],
            cells * np.diff(temperature + temperature**3 / 3),
            [-(1 + right**2) * leak * right],
        )
        return np.diff(np.concatenate(flows)) / widths

    def headroom(t: float, temperature: np.ndarray) -> float:
        return _BLOWN_UP - np.abs(temperature).max()

    headroom.terminal = True
    solution = solve_ivp(
        heating,
        (0, DURATION),
        np.zeros(cells + 1),
        method="Radau",
        t_eval=np.linspace(0, DURATION, OBSERVATIONS + 1)[1:],
        events=headroom,
        jac_sparsity=sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells + 1,) * 2),
        rtol=1e-7,
        atol=1e-9,
    )
    if solution.status < 0:
        raise RuntimeError(f"Radau failed before any blow-up: {solution.message}")
    return solution.y[round(SENSOR * cells)] if solution.status == 0 else None


def _bdf2(fluxes: np.ndarray, leak: float, cells: int) -> np.ndarray:
    """The conductivity is extrapolated in time, so that a step is one tridiagonal solve."""
    # Steps shrink with the cells, so that one extrapolation cancels both errors.
    substeps = cells // 5
    times = np.linspace(0, DURATION, OBSERVATIONS * substeps + 1)[1:]
    knots = np.linspace(0, DURATION, fluxes.shape[1])
    hats = np.array([np.interp(times, knots, row) for row in np.eye(len(knots))])
    capacity = _widths(cells)[:, None] / times[0]
    now = before = np.zeros((cells + 1, len(fluxes)))
    readings = []
    for step, flux in enumerate(hats.T @ fluxes.T):
        guess = 2 * now - before
        squares = guess**2
        faces = cells + cells / 3 * (squares[1:] + guess[1:] * guess[:-1] + squares[:-1])
        # The first step has no past, so it is backward Euler.
        diagonal = np.broadcast_to((1.5 if step else 1) * capacity, now.shape).copy()
        diagonal[1:] += faces
        diagonal[:-1] += faces
        diagonal[-1] += leak * (1 + squares[-1])
        right = capacity * (2 * now - before / 2)
        right[0] -= (1 + squares[0]) * flux
        before, now = now, _solve_in_place(diagonal, faces, right)
        readings.append(now[round(SENSOR * cells)].copy())
    return np.transpose(readings[substeps - 1 :: substeps])


def _solve_in_place(diagonal: np.ndarray, faces: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The symmetric tridiagonal systems, one to a column, with −faces beside the diagonal."""
    for i, face in enumerate(faces):
        ratio = face / diagonal[i]
        diagonal[i + 1] -= ratio * face
        right[i + 1] += ratio * right[i]
    right[-1] /= diagonal[-1]
    for i in reversed(range(len(faces))):
        right[i] = (right[i] + faces[i] * right[i + 1]) / diagonal[i]
    return right
