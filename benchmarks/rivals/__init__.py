"""The other methods that gmis_jax is measured against."""

import functools
import importlib.util

from . import gauss_newton, gradient, gradient_free, smoothers

# Functions of a `Task`, which draw until they are stopped.
SAMPLERS = {
    "BlackJAX NUTS": gradient.nuts,
    "BlackJAX NUTS, low rank": functools.partial(gradient.nuts, is_low_rank=True),
    "BlackJAX adjusted MCLMC": gradient.adjusted_mclmc,
    "Laplace pCN": gradient.laplace_pcn,
    "BlackJAX tempered SMC": gradient_free.tempered_smc,
    "nautilus": gradient_free.nautilus,
}
# Functions of a `LeastSquares` problem, a budget and a generator. They are exact only if the model
# is linear, however many solves they get.
APPROXIMATIONS = {
    "ES-MDA": smoothers.es_mda,
    "ES-MDA, localised": functools.partial(smoothers.es_mda, is_localised=True),
    "Iterative smoother": smoothers.iterative_smoother,
    "Gauss–Newton, differences": gauss_newton.by_differences,
    "Gauss–Newton, adjoints": gauss_newton.by_adjoints,
}
_PACKAGES = {"BlackJAX": "blackjax", "nautilus": "nautilus", "ES-MDA": "dageo"}


def package_of(method: str) -> str:
    return next((own for name, own in _PACKAGES.items() if method.startswith(name)), "gmis_jax")


def is_installed(method: str) -> bool:
    return bool(importlib.util.find_spec(package_of(method)))
