import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmis_jax as gm
from gmis_jax._priors.inversion import Whitening, latents_of
from gmis_jax._priors.unknowns import Unknowns

LINE = np.linspace(0, 1, 30)
FIELD = gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, 0.3, 4.0), LINE, mean=10)
PRIORS = {
    "smooth": lambda: gm.GaussianPrior.from_kernel(gm.kernels.SquaredExponential(0.3), LINE),
    "grid": lambda: gm.GaussianPrior.on_grid(gm.kernels.Matern(1.5, 0.25), (LINE, LINE)),
    "falling": lambda: FIELD.transform(lambda u: jnp.exp(-u / 2)),
    "threshold": lambda: FIELD.transform(lambda u: jnp.where(u > 10, 5.0, 1.0)),
    "summed": lambda: FIELD.transform(lambda u: jnp.cumsum(u)[::2]),
    "named": lambda: {
        "k": FIELD,
        "rate": stats.gamma([2, 3]),
        "g": gm.GaussianPrior.independent(9, 0),
    },
    "length": lambda: gm.GaussianPrior.from_kernel(
        gm.kernels.Matern(1.5, stats.lognorm(0.3)), LINE
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_draw_of_any_prior_is_given_again_by_its_coefficients(name):
    unknowns = Unknowns(PRIORS[name]())
    drawn = np.random.default_rng(0).standard_normal((3, unknowns.dimension))
    fields = unknowns.in_units(unknowns.latents_at(drawn, 4), np)
    latents, is_possible = latents_of(unknowns, fields)
    again = unknowns.in_units(unknowns.latents_at(Whitening(unknowns)(latents), 4), np)
    assert is_possible.all()
    # Damping may move a value that lies right on a threshold.
    is_close = np.isclose(again, fields, 0.01, 0.01)
    assert is_close.all() or (name == "threshold" and is_close.mean() > 0.99)


def test_a_field_outside_the_priors_range_is_told():
    unknowns = Unknowns({"rate": stats.uniform(0, 1), "g": gm.GaussianPrior.independent(9, 0)})
    _, is_possible = latents_of(unknowns, np.array([[0.5, 9], [1.5, 9], [0.5, 9.1]]))
    assert is_possible.tolist() == [True, False, False]
