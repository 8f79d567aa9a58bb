"""Ready-made inverse problems: the paper's three, a 2-D Darcy flow and a field sounding."""

from ._bimodal import bimodal
from ._darcy import darcy
from ._heat import heat
from ._ode import ode
from ._problem import Problem
from ._sounding import sounding

__all__ = ["Problem", "bimodal", "darcy", "heat", "ode", "sounding"]
