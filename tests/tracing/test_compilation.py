import gc

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._tracing import tracing
from tests.helpers import TOLERANCE, output_of, python, run, standard_normal, z_score


@pytest.mark.parametrize(
    "method", [gm.Auto(), gm.MixtureIS(adapt_draws=3000), gm.PCN(), gm.PriorIS()]
)
@pytest.mark.slow
def test_new_data_compile_nothing(method, compilations):
    problem = gm.problems.ode(37)

    def solve(seed):
        data = problem.data + 0.05 * np.random.default_rng(seed).normal(size=20)
        likelihood = gm.GaussianLikelihood(
            lambda u: problem.likelihood.forward(u), data, 0.05 + seed / 100
        )
        run(problem.prior, likelihood, method=method, draws=1000 * seed, seed=seed)

    solve(1)
    assert compilations
    compilations.clear()
    solve(2)
    assert compilations == []


def test_more_components_and_a_longer_history_compile_nothing(compilations):
    problem = gm.problems.bimodal(37)
    short = run(problem.prior, problem.likelihood, method=gm.MixtureIS(adapt_draws=8))
    compilations.clear()
    long = run(problem.prior, problem.likelihood, method=gm.MixtureIS(adapt_draws=15_000))
    assert len(long.proposal.weights) != len(short.proposal.weights)
    assert compilations == []


@pytest.mark.parametrize("kind", [float, np.array, jnp.array])
@pytest.mark.parametrize("nested", [False, True])
def test_a_changed_global_is_never_served_from_a_cache(kind, nested):
    def log_likelihood(u):
        def misfit(u):
            return -0.5 * (u[0] - centre) ** 2

        return jax.jit(misfit)(u) if nested else misfit(u)

    for value in (2.0, -2.0):
        centre = kind(value)
        assert (
            z_score(run(standard_normal(2), log_likelihood, draws=2000).draws[..., 0], value / 2)
            < TOLERANCE
        )


@pytest.mark.slow
def test_fifty_runs_hold_no_more_memory(linear, compilations):
    def solve(seed):
        run(
            linear.prior,
            gm.GaussianLikelihood(
                linear.likelihood.forward, linear.likelihood.data + seed / 50, 0.1
            ),
            draws=400,
        )

    def held():
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects())

    for seed in range(5):
        solve(seed)
    arrays, objects = held()
    compilations.clear()
    for seed in range(50):
        solve(seed)
    assert compilations == []
    assert held()[0] <= arrays
    assert held()[1] < objects + 1000


def test_a_compiled_model_that_was_sent_to_a_worker_is_still_the_same_program():
    sent = cloudpickle.dumps(jax.jit(lambda u: jnp.sin(u)))
    first, second = (tracing.trace(cloudpickle.loads(sent), jnp.zeros(3))[0] for _ in range(2))
    assert first is second


def test_a_model_with_large_arrays_is_solved_in_chunks():
    def model(u):
        return jnp.sort(jnp.outer(u, u), axis=0).sum(), u[:0]

    program, constants = tracing.trace(model, jnp.zeros(2000))
    compiled = jax.jit(program.on_rows).lower(constants, jnp.zeros((512, 2000))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
        import sys, jax
        before = dict(jax.config.values)
        import gmis_jax as gm
        assert not {"arviz", "distributed", "requests", "matplotlib", "diffrax"} & set(sys.modules)
        gm.problems, gm.plot
        assert all(jax.config.values[name] == value for name, value in before.items())
        print("unchanged")
    """
    assert "unchanged" in output_of(python(code))


@pytest.mark.slow
def test_the_shape_annotations_hold():
    code = """
        import beartype, jaxtyping
        check = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
        names = ["gmis_jax." + n for n in ("_mixture", "_moves", "_geometry", "_priors.maps")]
        with jaxtyping.install_import_hook(names, "__main__.check"):
            import gmis_jax as gm
        problem = gm.problems.bimodal(12)
        for method in gm.Auto(), gm.MixtureIS(adapt_draws=1000), gm.PCN(warmup_steps=25):
            print(gm.sample(problem.prior, problem.likelihood, method=method, draws=40).draws.shape)
    """
    assert output_of(python(code)).count("(4, 10, 12)") == 3
