"""One small kernel for each label, a chunk at a time: what every Abelian lifting reduces to."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from opjax._devices import sharded
from opjax._promotion import mixing_complex
from opjax.errors import check_size
from opjax.propagators.exponential import exponential
from opjax.propagators.ordered import Pieces
from opjax.propagators.squaring import product

_CHUNK_ENTRIES = 2**18  # The matrices of one chunk stay within a processor's cache.
_MAX_CHUNK = 32


def map_in_chunks(function: Callable[[Array], Array], labels: Array, entries: int) -> Array:
    """`vmap` over `labels`, where each needs matrices of that many `entries`, in bounded memory.

    Reverse mode recomputes each chunk, so its memory is bounded too.
    """
    return sharded(functools.partial(_map_in_chunks, function, entries=entries), labels)


def _map_in_chunks(function: Callable[[Array], Array], labels: Array, entries: int) -> Array:
    count = labels.shape[0]
    chunks = math.ceil(count / max(min(_CHUNK_ENTRIES // entries, _MAX_CHUNK), 1))
    if chunks <= 1:
        return jax.vmap(function)(labels)
    size = math.ceil(count / chunks)
    # Padding the last chunk, unlike a shorter one, does not compile the function a second time.
    padded = labels[jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)]
    results = lax.map(jax.checkpoint(jax.vmap(function), prevent_cse=False), padded)
    return results.reshape(-1, *results.shape[2:])[:count]


@functools.partial(jax.jit, static_argnums=0)
def propagate_blocks(
    block: Callable[[Array, Any, Array], Array],
    labels: Array,
    pieces: Pieces,
    terms: Any,
    rows: Inexact[Array, "k n"],
) -> Inexact[Array, "labels k n"]:
    """For each label, `rows` times the ordered product of exp(dt block(L, terms, label)).

    Every array in `terms` has a leading axis with one entry for each piece.
    """
    check_size("the result", (2, labels.shape[0], rows.size), "give `start`, or ask for less")

    def one(label: Array) -> Array:
        def advance(law: Array, piece: tuple[Pieces, Any]) -> tuple[Array, None]:
            (generator, dt), term = piece
            return product(law, exponential(block(generator.to_dense(), term, label), dt)), None

        start = rows.astype(mixing_complex(jnp.result_type)(rows, labels, pieces.durations))
        if pieces.durations.size == 1:
            return advance(start, jax.tree.map(lambda a: a[0], (pieces, terms)))[0]
        return lax.scan(jax.checkpoint(advance, prevent_cse=False), start, (pieces, terms))[0]

    return map_in_chunks(one, labels, rows.shape[-1] ** 2)
