"""Ready-made inverse problems.

There are three from the method's paper (Feng and Li, 2018), a 2-D Darcy flow and a field sounding.
"""

from ._bimodal import bimodal
from ._darcy import darcy
from ._heat import heat
from ._ode import ode
from ._problem import Problem
from ._sounding import sounding

__all__ = ["Problem", "bimodal", "darcy", "heat", "ode", "sounding"]
