"""Plots of a `Result`, on matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes; `overview` and `pairs` return
a figure. Where `result` may also be a list or a dict of results, they are compared on one axis,
with the dict's keys as labels. `name` picks a hyperparameter, an extra, or one unknown of a dict of
priors; the default is the largest.
"""

from ._chains import acceptance, autocorrelation, ess, spectrum, temperature, trace
from ._fields import draws, mean_map, posterior, std_map
from ._numbers import pairs
from ._overview import overview
from ._predictions import predictions
from ._section import section

__all__ = [
    "acceptance",
    "autocorrelation",
    "draws",
    "ess",
    "mean_map",
    "overview",
    "pairs",
    "posterior",
    "predictions",
    "section",
    "spectrum",
    "std_map",
    "temperature",
    "trace",
]
