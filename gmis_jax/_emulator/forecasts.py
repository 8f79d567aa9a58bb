"""Emulate the extras, apart from the data: they can respond to what the data do not."""

from typing import NamedTuple

import numpy as np

from .process import Design, Process, Settings
from .solves import columns_of


class Forecaster(NamedTuple):
    """`process` gives the extras less their `means`, over their `scales`. `errors` are the true
    extras less those predicted with each recent solve left out."""

    process: Process
    means: np.ndarray
    scales: np.ndarray
    errors: np.ndarray


def forecaster_of(
    design: Design, extras: np.ndarray, sizes: tuple[int, ...], recent: int, capacity: int
) -> Forecaster:
    """From the `extras` in the order of the design, whose last rows are `recent`."""
    groups, (means, scales) = columns_of(sizes), mean_and_std(extras[-recent:])
    scales = np.where(scales > 0, scales, 1)
    outputs = (extras - means) / scales
    _, settings = design.tuned(Settings(), outputs, groups)
    weights, errors = design.regression(settings, outputs, groups)
    process = design.process(settings, weights, capacity)
    return Forecaster(process, means, scales, errors[-recent:] * scales)


def mean_and_std(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the finite entries of each column, and NaN for one that has none."""
    known = np.ma.masked_invalid(rows.reshape(len(rows), -1).astype(float))
    return np.ma.filled(known.mean(axis=0), np.nan), np.ma.filled(known.std(axis=0), np.nan)
