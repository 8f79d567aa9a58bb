"""Split a batch over every device, on one host or several.

Each process runs the whole sampler on the same random numbers, and shares only the solves.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_MIN_ROWS_PER_DEVICE = 4


def is_worth_sharding(rows: int) -> bool:
    count = jax.device_count()
    return count > 1 and rows % count == 0 and rows >= _MIN_ROWS_PER_DEVICE * count


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("rows",))


def sharded(batched: Callable[..., Any]) -> Callable[..., Any]:
    """Run `batched(constants, rows)` on each device's share of the rows, and gather the results."""
    everywhere, by_row = PartitionSpec(), PartitionSpec("rows")

    def share(constants: Any, rows: jax.Array) -> Any:
        return jax.lax.all_gather(batched(constants, rows), "rows", tiled=True)

    # diffrax does not pass the check on which values vary between devices.
    return jax.shard_map(
        share, mesh=_mesh(), in_specs=(everywhere, by_row), out_specs=everywhere, check_vma=False
    )


def replicate(values: Any) -> Any:
    return jax.tree.map(lambda value: _place(value, PartitionSpec()), values)


def scatter_rows(rows: jax.Array) -> jax.Array:
    return _place(rows, PartitionSpec("rows"))


def local_copy(replicated: Any) -> Any:
    return jax.tree.map(lambda value: value.addressable_data(0), replicated)


def _place(value: jax.Array, spec: PartitionSpec) -> jax.Array:
    sharding = NamedSharding(_mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(value, sharding)
    return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])
