import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gmis_jax._base.batching import in_batches


@given(st.integers(1, 40), st.integers(1, 9))
def test_any_number_of_rows_goes_through_one_shape(count, size):
    shapes, rows = set(), np.arange(2.0 * count).reshape(count, 2)

    def doubled(batch):
        shapes.add(batch.shape)
        return 2 * batch

    np.testing.assert_array_equal(in_batches(doubled, rows, size), 2 * rows)
    assert shapes == {(size, 2)}
