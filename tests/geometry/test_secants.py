import numpy as np
import pytest

from gmis_jax._geometry.secants import Secants


@pytest.mark.parametrize("pairs", [1, 5, 12, 20])
def test_the_compact_form_equals_the_bfgs_updates_of_the_latest_pairs(pairs, float64):
    generator, identity = np.random.default_rng(0), np.eye(30)
    root, gradient = generator.normal(size=(30, 30)), generator.normal(size=30)
    steps = generator.normal(size=(pairs, 30))
    changes, memory = steps @ (root @ root.T + identity), Secants.none(gradient)
    for step, change in zip(steps, changes, strict=True):
        memory = memory.with_pair(step, change)
    inverse = identity * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps[-12:], changes[-12:], strict=True):
        left = identity - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(memory.inverse_hessian_times(gradient), inverse @ gradient)


def test_a_step_that_changed_nothing_gives_no_scale():
    gradient = np.array([3, 4], np.float32)
    memory = Secants.none(gradient).with_pair(gradient, 0 * gradient)
    np.testing.assert_allclose(memory.inverse_hessian_times(gradient), [0.6, 0.8], rtol=1e-6)
