"""Spreading a batch over devices and hosts."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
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


def on_own_shard(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, also within a user's own `jax.shard_map`.

    There a loop that starts from a constant may not go on to vary among devices. No device talks
    to another here, so the arguments pass for constants, and the results vary as they did.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    fixed, leaves = jnp.zeros((), bool), jax.tree.leaves(arguments)
    varying = functools.reduce(jnp.logical_or, (jnp.zeros_like(x, bool, ()) for x in leaves))
    hidden = jax.tree.map(
        lambda x: _retype.bind(jnp.where(varying, x, x), fixed, varying), arguments
    )
    return jax.tree.map(lambda x: _retype.bind(x, varying, fixed), function(*hidden))


# The identity on x, from the type among devices of its third operand to that of its second.
_retype = Primitive("opjax_retype")
_retype.def_impl(lambda x, new, old: x)
_retype.def_abstract_eval(lambda x, new, old: new.update(shape=x.shape, dtype=x.dtype))
mlir.register_lowering(_retype, lambda context, x, new, old: [x])
ad.defjvp(_retype, lambda change, x, new, old: _retype.bind(change, new, old), None, None)
ad.primitive_transposes[_retype] = lambda ct, x, new, old: (
    _retype.bind(ad.instantiate_zeros(ct), old, new),
    None,
    None,
)
batching.primitive_batchers[_retype] = lambda operands, axes: (_retype.bind(*operands), axes[0])
