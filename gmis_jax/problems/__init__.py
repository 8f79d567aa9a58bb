"""Ready-made inverse problems: the paper's three, and a 2-D Darcy flow."""

from ._bimodal import bimodal
from ._darcy import darcy
from ._heat import heat
from ._ode import ode
from ._problem import Problem

__all__ = ["Problem", "bimodal", "darcy", "heat", "ode"]
