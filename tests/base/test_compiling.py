import jax
import numpy as np
import pytest

from gmis_jax._base.compiling import jit_brief, jit_light_model, jit_quickly


@pytest.mark.parametrize("jit", [jit_brief, jit_light_model, jit_quickly])
@pytest.mark.parametrize("size", [3, 2**20])
def test_a_quick_program_is_right_at_any_size_and_within_another(jit, size, monkeypatch):
    # The tests' own flags, which XLA has read by now, would stand in for one of its options.
    jax.devices()
    monkeypatch.setenv("XLA_FLAGS", "")
    doubled, rows = jit(lambda x: 2 * x), np.arange(size, dtype=np.float32)
    np.testing.assert_array_equal(doubled(rows), 2 * rows)
    np.testing.assert_array_equal(jax.jit(lambda x: doubled(x) + 1)(rows), 2 * rows + 1)
