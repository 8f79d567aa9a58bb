"""Split a batch over all devices of one kind, on one host or several.

Hosts that each ran the sampler would part ways at a difference in the last bit. So the first one
runs it alone, and sends each batch to the others, which only solve their shares. It announces
a batch by its number of rows, and the end by minus the length of the outcome.
"""

import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base import hardware

_MIN_ROWS_PER_DEVICE = 4


def is_worth_sharding(rows: int) -> bool:
    count = len(hardware.sharing_devices())
    return count > 1 and rows % count == 0 and rows >= _MIN_ROWS_PER_DEVICE * count


def _mesh() -> Mesh:
    return Mesh(np.array(hardware.sharing_devices()), ("rows",))


def shard(batched: Callable[..., Any]) -> Callable[..., Any]:
    """Run `batched(constants, rows)` on each device's share of the rows, and gather the results."""
    mesh, everywhere, by_row = _mesh(), PartitionSpec(), PartitionSpec("rows")

    def share(constants: Any, rows: jax.Array) -> Any:
        def gather(part: jax.Array) -> jax.Array:
            if part.size:
                return jax.lax.all_gather(part, "rows", tiled=True)
            return jax.numpy.zeros((len(part) * mesh.size, 0), part.dtype)

        return jax.tree.map(gather, batched(constants, rows))

    # diffrax does not pass the check on which values vary between devices.
    return jax.shard_map(
        share, mesh=mesh, in_specs=(everywhere, by_row), out_specs=everywhere, check_vma=False
    )


def shared(batched: Callable[..., Any], constants: Any, rows: jax.Array) -> Any:
    """Run `batched(constants, rows)` inside a program, on all devices if this host has them all."""
    is_shared = jax.process_count() == 1 and is_worth_sharding(len(rows))
    return (shard(batched) if is_shared else batched)(constants, rows)


def replicate(values: Any) -> Any:
    return jax.tree.map(lambda value: _place(value, PartitionSpec()), values)


def scatter_rows(rows: jax.Array) -> jax.Array:
    return _place(rows, PartitionSpec("rows"))


def local_copy(replicated: Any) -> Any:
    if jax.process_count() == 1:
        return replicated
    # Waiting keeps the collectives of two batches from overlapping.
    jax.block_until_ready(replicated)
    return jax.tree.map(lambda value: value.addressable_data(0), replicated)


def _place(value: jax.Array, spec: PartitionSpec) -> jax.Array:
    sharding = NamedSharding(_mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(value, sharding)
    return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])


def announce_batch(rows: jax.Array, settings: tuple[int, int]) -> Any:
    """Send a batch and its program's `settings` from the first host, and return the batch."""
    if jax.process_count() == 1:
        return rows
    # Waiting for the rows keeps the collectives of two batches from overlapping.
    on_host = np.asarray(rows)
    broadcast_one_to_all(np.array([*on_host.shape, *settings], np.int32))
    return broadcast_one_to_all(on_host)


def announce_end(outcome: Any) -> None:
    """On the first host: send the others the result, or the error that ended the run."""
    if jax.process_count() == 1:
        return
    try:
        content = pickle.dumps(outcome)
    except Exception:
        content = pickle.dumps(RuntimeError(f"The run ended on the first host with {outcome!r}."))
    words = np.frombuffer(content + bytes(-len(content) % 4), np.uint32)
    broadcast_one_to_all(np.array([-len(words), 0, 0, 0], np.int32))
    broadcast_one_to_all(words)


def serve(solver: Callable[[int, int], Callable[[Any], Any]]) -> Any:
    """On any other host: solve each batch with the `solver` of its settings, until the outcome."""
    while True:
        count, width, *settings = broadcast_one_to_all(np.zeros(4, np.int32)).tolist()
        if count < 0:
            words = broadcast_one_to_all(np.zeros(-count, np.uint32))
            return pickle.loads(np.asarray(words).tobytes())
        rows = broadcast_one_to_all(np.zeros((count, width), jax.numpy.result_type(float)))
        solver(*settings)(rows)
