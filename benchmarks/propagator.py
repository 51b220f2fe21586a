"""Fast exponentiation against SciPy's and JAX's `expm`, on a diffusion generator."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from opjax.generators import diffusion
from opjax.propagators import propagator
from opjax.propagators.short_step import taylor_step
from opjax.propagators.squaring import product, square_repeatedly


def _time(function, *arguments, repeats=7):
    """The result, the seconds of the first call, and the best seconds of the later ones."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - began)
    return result, seconds[0], min(seconds[1:])


def _generator(size):
    return diffusion(np.linspace(-1, 1, size), drift=0.05, vol=0.2)


def _row_error(kernel, exact):
    """The largest absolute row sum of the difference; infinite if any entry is negative."""
    kernel = np.asarray(kernel, float)
    return float(abs(kernel - exact).sum(-1).max()) if kernel.min() >= 0 else np.inf


def _row(job, timing, error, peer, peer_seconds, target):
    _, first, seconds = timing
    return {
        "job": job,
        "peer": peer,
        "error": error,
        "seconds": seconds,
        "peer_seconds": peer_seconds,
        "first_call_seconds": first,
        "target": target,
    }


def _against_expm(size):
    generator = _generator(size)
    matrix = generator.to_dense()
    exact, _, scipy_seconds = _time(scipy.linalg.expm, np.asarray(matrix), repeats=3)
    jax_seconds = _time(jax.jit(jax.scipy.linalg.expm), matrix, repeats=3)[2]
    seconds, peer = min(
        (scipy_seconds, "scipy.linalg.expm"), (jax_seconds, "jax.scipy.linalg.expm")
    )
    accuracy = "row error below 1e-11, no negative entry"
    cases = [("banded", jax.jit(propagator), generator, "2.5x faster")]
    if size == 512:
        cases += [
            ("plain array", propagator, matrix, "no slower"),
            ("plain array under jit", jax.jit(propagator), matrix, "no slower"),
        ]
    for form, function, argument, speed in cases:
        timing = _time(function, argument, 1.0)
        job = f"exp(tL), {size} states, {form}"
        yield _row(job, timing, _row_error(timing[0], exact), peer, seconds, f"{speed}; {accuracy}")


def _parts():
    generator = _generator(512)
    matrix = np.asarray(generator.to_dense())
    exact = scipy.linalg.expm(matrix)

    step = jax.jit(taylor_step)(generator, jnp.ones((1, 1)))
    count = step.squarings.item()
    timing = _time(jax.jit(square_repeatedly), *step)
    bare = count * _time(jax.jit(product), timing[0], timing[0], repeats=25)[2]
    yield _row(
        f"{count} squarings, 512 states",
        timing,
        _row_error(timing[0], exact),
        "as many bare XLA products",
        bare,
        "80% of the bare rate",
    )

    weights = np.random.default_rng(0).normal(size=exact.shape)
    timing = _time(jax.jit(jax.grad(lambda g: (weights * propagator(g, 1.0)).sum())), generator)
    slopes = np.diagonal(scipy.linalg.expm_frechet(matrix.T, weights)[1])
    error = float(abs(timing[0].bands[1] - slopes).max() / abs(slopes).max())
    forward = _time(jax.jit(propagator), generator, 1.0)[2]
    yield _row(
        "gradient of exp(tL), 512 states",
        timing,
        error,
        "its own forward pass",
        forward,
        "at most 5x the forward time",
    )

    long_time = 1e8 / abs(matrix).sum(1).max()
    timing = _time(jax.jit(propagator), generator, long_time, repeats=3)
    kernel = np.asarray(timing[0])
    error = float(abs(kernel.sum(1) - 1).max()) if kernel.min() >= 0 else np.inf
    peer = _time(scipy.linalg.expm, long_time * matrix, repeats=1)[2]
    yield _row(
        "exp(tL), 512 states, norm 1e8",
        timing,
        error,
        "scipy.linalg.expm",
        peer,
        "rows sum to 1, no negative entry",
    )

    with jax.enable_x64(False):
        single = jax.tree.map(lambda a: jnp.asarray(np.asarray(a, np.float32)), generator)
        timing = _time(jax.jit(propagator), single, 1.0)
        peer = _time(jax.jit(jax.scipy.linalg.expm), single.to_dense(), repeats=3)[2]
    yield _row(
        "exp(tL), 512 states, float32",
        timing,
        _row_error(timing[0], exact),
        "jax.scipy.linalg.expm",
        peer,
        "row error below 2e-6, no negative entry",
    )


def run() -> list[dict]:
    with jax.enable_x64(True):
        return [*_against_expm(512), *_against_expm(1024), *_parts()]


if __name__ == "__main__":
    for row in run():
        print(
            "{job:45} {seconds:7.4f} s  peer {peer_seconds:7.4f} s  error {error:.1e}  "
            "first call {first_call_seconds:.1f} s".format(**row)
        )
