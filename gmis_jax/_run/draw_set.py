"""What either route, exact or approximate, hands to the function that makes the result."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._diagnostics.catalogue import CodedWarning
from .._mixture.proposal import Proposal
from .data_fit import DataFit


class ExactFigures(NamedTuple):
    """What only exact draws have. The search has ruled out basins above `smallest_basin`."""

    pareto_k: float | None = None
    smallest_basin: float = 1.0
    strain: float | None = None
    rhat: float | None = None


class Approximation(NamedTuple):
    """What only an emulator's draws have, as `Result` describes it."""

    error: float | None = None
    errors: dict[str, list[float]] | None = None
    weight_errors: list[float] | None = None
    check: dict[str, float] | None = None


class DrawSet(NamedTuple):
    """Draws with their statistics, all (chain, draw, ...) and flat.

    `fields` holds what is kept of each, while the moments are of whole fields. `labels` index the
    `mode_means`, and `shares` are those of the likelihood's branches. The `warnings` are the
    route's own. So much of a squared misfit is `excused` as no fault of the model.
    """

    fields: np.ndarray
    extras: np.ndarray
    log_likelihoods: np.ndarray
    squared_norms: np.ndarray
    accepted: np.ndarray
    labels: np.ndarray
    shares: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    mode_means: Iterable[np.ndarray]
    data_fit: DataFit
    misfits: dict[str, float]
    excused: float
    log_evidence: float | None
    log_evidence_error: float | None
    proposal: Proposal | None
    acceptance_rate: float
    thinning: int
    is_complete: bool
    warnings: list[CodedWarning]
    exact: ExactFigures = ExactFigures()
    approximation: Approximation = Approximation()
