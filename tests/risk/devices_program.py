"""Prints results on one device and on all, as JSON. Arguments: address, processes, this one."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2 if len(sys.argv) > 1 else 3)
if len(sys.argv) > 1:
    address = sys.argv[1]
    jax.distributed.initialize(address, *map(int, sys.argv[2:]), coordinator_bind_address=address)

import opjax as ox  # noqa: E402

MODEL, MARKET = ox.BlackScholes(0.2), ox.Market(100.0, 0.03)
BOOK = [ox.European("put", strike, expiry) for strike in (90, 100) for expiry in range(1, 6)]
CHAIN, INTEGRAL = [[-1.0, 1.0], [2.0, -2.0]], ox.paths.Integral(running=[0.0, 1.0])


def transform(time):
    return ox.paths.characteristic_function(CHAIN, INTEGRAL, time, np.arange(7.0), start=0).real


def results():
    return {
        "book": [row["price"] for row in ox.price_book(BOOK, MODEL, MARKET).rows],
        "ladder": ox.ladder(BOOK, MODEL, MARKET, spot_shifts=[-0.1, 0.1]).values.tolist(),
        "blocks": np.asarray(transform(1.0)).tolist(),
        "gradient": float(jax.jit(jax.grad(lambda time: transform(time).sum()))(1.0)),
        "fourier": float(ox.price(ox.Merton(0.2, 0.5, -0.1, 0.1), BOOK[0], MARKET)),
    }


alone = results()
with ox.on_all_devices():
    shared = results()
    is_split = "shard_map" in str(jax.make_jaxpr(transform)(1.0))
print(json.dumps({"alone": alone, "shared": shared, "devices": jax.device_count() * is_split}))
