"""Prices the named models within a user's own `jax.shard_map`, and without it. Prints JSON."""

import json
import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)

import opjax as ox  # noqa: E402
from tests.catalogue import BEST_OF, CALL, MODELS, RATE_MODELS, TRANCHE, market_for  # noqa: E402

MESH = jax.make_mesh((2,), ("own",), (jax.sharding.AxisType.Auto,))
SCALES = np.array([0.9, 1.1])


def compared(name):
    model = MODELS[name]
    contract = ox.ZeroBond(2.0) if model in RATE_MODELS else CALL
    contract = {"CorrelatedAssets": BEST_OF, "CreditPool": TRANCHE}.get(name, contract)

    def price(model, scale):
        return ox.price(
            model, jax.tree.map(lambda x: x * scale[0], contract), market_for(MODELS[name])
        )[None]

    split = jax.shard_map(
        price,
        mesh=MESH,
        in_specs=(PartitionSpec(), PartitionSpec("own")),
        out_specs=PartitionSpec("own"),
    )
    found = [
        jax.jit(split)(model, SCALES),
        np.concatenate([price(model, s) for s in SCALES[:, None]]),
    ]
    if name == "BlackScholes":  # a shared parameter's gradient adds up over the devices
        together = jax.jit(jax.grad(lambda m: split(m, SCALES).sum()))(model).vol
        apart = sum(jax.grad(lambda m, s=s: price(m, s)[0])(model).vol for s in SCALES[:, None])
        found = [np.append(*pair) for pair in zip(found, (together, apart), strict=True)]
    return np.array(found).tolist()


print(json.dumps([compared(name) for name in sys.argv[1:] or MODELS]))
