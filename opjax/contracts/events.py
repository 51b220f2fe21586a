"""The usual kinds of `Event`, for products of your own and for ours.

Each takes a function of the date's `State` that gives one number, one for each node (a column),
one for each column of memory (a row), or both.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax.contracts.schedule import Schedule
from opjax.contracts.terms import Event, State, Values
from opjax.paths.induction import gather, recall

OnDate = Callable[[State], ArrayLike]


def cash_flow(dates: Schedule, amount: OnDate) -> Event:
    """The holder is paid `amount`."""
    return Event(dates, lambda state, values: values + amount(state))


def issuer_call(dates: Schedule, price: OnDate) -> Event:
    """The issuer may end the product by paying `price`."""
    return Event(dates, lambda state, values: state.minimum(price(state), values))


def holder_put(dates: Schedule, price: OnDate) -> Event:
    """The holder may end the product and receive `price`."""
    return Event(dates, lambda state, values: state.maximum(price(state), values))


def knock_out(dates: Schedule, gap: Callable[[State], Array], rebate: OnDate) -> Event:
    """The product ends, paying `rebate`, where `gap` is positive."""

    def update(state: State, values: Values) -> Values:
        return values + state.positive(gap(state)) * (rebate(state) - values)

    return Event(dates, update)


def remember(dates: Schedule, new: OnDate, grid: Float[Array, " memory"] | None = None) -> Event:
    """The memory moves to `new`: a column's number, or with a `grid` any value on or near it."""

    def update(state: State, values: Values) -> Values:
        target = jnp.atleast_2d(jnp.asarray(new(state)))
        return gather(values, target) if grid is None else recall(values, grid, target)

    return Event(dates, update)


def columns(*values: ArrayLike) -> Values:
    """Blocks of columns side by side."""
    blocks = [jnp.atleast_1d(jnp.asarray(value, float)) for value in values]
    rows = jnp.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, (*rows, b.shape[-1])) for b in blocks], axis=-1)
