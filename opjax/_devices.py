"""Spreading a batch over devices and hosts."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

_AXIS = "opjax"


@contextlib.contextmanager
def on_all_devices() -> Iterator[None]:
    """Within this context, books, scenarios and frequency blocks are shared among all devices.

    After `jax.distributed.initialize` that includes other hosts. Every process must then make the
    same calls, and each gets the whole result.
    """
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), (_AXIS,), (AxisType.Auto,))):
        yield


def device_count() -> int:
    """How many devices a batch would be spread over here: 1 within a batch that already is."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[_AXIS] if _AXIS in mesh.auto_axes else 1


def sharded(function: Callable[[Any], Any], batch: Any) -> Any:
    """`function(batch)`, for a function that treats the entries of the leading axis alike."""
    devices = device_count()
    if devices == 1:
        return function(batch)
    count = len(jax.tree.leaves(batch)[0])
    padding = np.minimum(np.arange(count + -count % devices), count - 1)
    split = PartitionSpec(_AXIS)
    spread = jax.shard_map(function, in_specs=split, out_specs=split, check_vma=False)
    results = spread(jax.tree.map(lambda leaf: leaf[padding], batch))
    results = jax.lax.with_sharding_constraint(results, PartitionSpec())
    return jax.tree.map(lambda leaf: leaf[:count], results)
