import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gmis_jax._tracing.factorisations import can_overlap
from tests.helpers import output_of, python


def solved(u):
    return jnp.linalg.solve(jnp.eye(4) + jnp.diag(u**2), jnp.ones(4))


def in_a_loop(function, **options):
    return lambda u: jax.lax.scan(lambda x, _: (function(x), None), u, length=3, **options)[0]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jnp.sin, False),
        (solved, False),
        (lambda u: solved(solved(u)), False),
        (in_a_loop(solved), False),
        (lambda u: solved(u) + solved(2 * u), True),
        (lambda u: jax.jit(lambda a, b: a + solved(b))(solved(u), u), True),
        (lambda u: solved(u) + jnp.linalg.eigvalsh(jnp.diag(u)), True),
        (lambda u: in_a_loop(solved)(u) + in_a_loop(solved)(2 * u), True),
        (in_a_loop(lambda u: solved(u) + solved(2 * u)), True),
    ],
)
def test_only_factorisations_that_do_not_wait_for_each_other_can_overlap(model, expected):
    assert can_overlap(jax.make_jaxpr(model)(np.zeros(4)).jaxpr) == expected


@pytest.mark.slow
def test_two_models_that_each_solve_a_system_do_not_hang():
    code = """
        import jax.numpy as jnp, numpy as np, gmis_jax as gm
        def part(shift):
            def forward(u):
                matrix = jnp.diag(shift + jnp.exp(jnp.repeat(u, 16))) + 0.01
                return jnp.linalg.solve(matrix, jnp.ones(64))[::16]
            return gm.GaussianLikelihood(forward, np.full(4, 0.8 / (shift + 1)), 0.2)
        prior = gm.GaussianPrior.independent(np.zeros(4), 1)
        joint = gm.JointLikelihood([part(1), part(2)])
        print(gm.sample(prior, joint, method=gm.PriorIS(), draws=10_000).complete)
        print(gm.map_estimate(prior, joint, starts=32).converged[0])
    """
    assert output_of(python(code)).split() == ["True", "True"]
