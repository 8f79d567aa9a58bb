"""Plots of a `Result`, on matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. Where `result` may also be
a list or a dict of results, they are compared on one axis, with the dict's keys as labels. `name`
picks one unknown of a dict of priors; the default is the largest.
"""

from ._chains import acceptance, autocorrelation, ess, spectrum, temperature, trace
from ._fields import draws, mean_map, posterior, predictions, std_map
from ._overview import overview

__all__ = [
    "acceptance",
    "autocorrelation",
    "draws",
    "ess",
    "mean_map",
    "overview",
    "posterior",
    "predictions",
    "spectrum",
    "std_map",
    "temperature",
    "trace",
]
