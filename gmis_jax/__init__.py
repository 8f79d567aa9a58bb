"""Sampling for Bayesian inverse problems whose unknown is a function."""

import importlib
from typing import TYPE_CHECKING, Any

from . import kernels
from ._diagnostics.catalogue import SamplingWarning
from ._likelihoods.alternatives import MixtureLikelihood
from ._likelihoods.gaussian_noise import GaussianLikelihood
from ._likelihoods.joint import JointLikelihood
from ._likelihoods.poisson import PoissonLikelihood
from ._likelihoods.student_noise import StudentTLikelihood
from ._methods.auto import Auto
from ._methods.baselines import PCN, PriorIS
from ._methods.map_estimate import map_estimate
from ._methods.mixture_is import MixtureIS
from ._models.black_box import BlackBox
from ._models.external_model import ModelError
from ._models.umbridge import UMBridge
from ._priors.gaussian import GaussianPrior
from ._results.result import Result, load
from ._run.sampling import sample
from ._survey.each import sample_each

if TYPE_CHECKING:
    from . import plot, problems

__version__ = "0.1.0"
__all__ = [
    "PCN",
    "Auto",
    "BlackBox",
    "GaussianLikelihood",
    "GaussianPrior",
    "JointLikelihood",
    "MixtureIS",
    "MixtureLikelihood",
    "ModelError",
    "PoissonLikelihood",
    "PriorIS",
    "Result",
    "SamplingWarning",
    "StudentTLikelihood",
    "UMBridge",
    "kernels",
    "load",
    "map_estimate",
    "plot",
    "problems",
    "sample",
    "sample_each",
]


def __getattr__(name: str) -> Any:
    # matplotlib and diffrax are slow to import, so they load on first use.
    if name in ("plot", "problems"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
