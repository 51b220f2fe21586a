"""The issuer's right to repay a note at par after a coupon."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from opjax._fields import Rule
from opjax.contracts.events import columns
from opjax.contracts.schedule import brought_forward, length_of
from opjax.contracts.terms import Event, State, Terms, Update, Values


def may_call(time: Array, first: Array | None, last: Array | None) -> Array:
    is_late_enough = True if first is None else time >= first * (1 - 1e-7)
    return jnp.logical_and(is_late_enough, True if last is None else time <= last * (1 + 1e-7))


def call_period_rules(first: Any, last: Array | None) -> Iterator[Rule]:
    if last is not None:
        yield first is not None, "`last_call` needs a `first_call`"
        yield first <= last, "`last_call` must not be before `first_call`"


def par_call_rules(note: Any, end: Array) -> Iterator[Rule]:
    """Those for a note's `first_call`, `last_call` and `notice`."""
    yield from call_period_rules(note.first_call, note.last_call)
    if note.notice is not None:
        yield note.first_call is not None, "`notice` needs a `first_call`"
        times = note.payments.times
        gaps = end / note.payments.size if times is None else times[1:] - times[:-1]
        is_padding = np.arange(1, note.payments.size) >= length_of(note.payments)
        yield (
            (note.notice < gaps) | is_padding,
            "`notice` must be shorter than the time between two of `payments`",
        )


def callable_at_par(note: Any, end: Array, described: Callable[[Update], Terms]) -> Terms:
    """The terms of a `note` that ends at `end`, with the issuer's right.

    `described(call)` gives terms whose last event is on the note's `payments`, and passes what
    remains after that day's coupon through `call`. All is in units of the notional.
    """
    if note.first_call is None:
        return described(lambda state, rest: rest)
    lead = 0.0 if note.notice is None else note.notice

    def is_due(time: Array) -> Array:
        is_in_time = (time >= lead * (1 - 1e-7)) & (time < end * (1 - 1e-7))
        return is_in_time & may_call(time, note.first_call, note.last_call)

    if note.notice is None:
        return described(lambda s, rest: jnp.where(is_due(s.time), s.minimum(1.0, rest), rest))
    kept = described(lambda state, rest: rest)
    called = described(lambda state, rest: jnp.where(is_due(state.time), 1.0, rest))
    size = kept.memory  # a second block of columns holds the note if it is called next

    def both(own: Event, other: Event, source: slice) -> Event:
        def update(state: State, values: Values) -> Values:
            blocks = own.update(state, values[..., :size]), other.update(state, values[..., source])
            return columns(*blocks)

        return Event(own.dates, update)

    def decide(state: State, values: Values) -> Values:
        return columns(state.minimum(values[..., size:], values[..., :size]), values[..., size:])

    def final(state: State) -> Values:
        return columns(*[kept.final(state) * jnp.ones(size)] * 2)

    sources = [slice(size, None)] * (len(kept.events) - 1) + [slice(size)]
    notices = Event(brought_forward(note.payments, note.notice, end), decide)
    return dataclasses.replace(
        kept,
        final=final,
        memory=2 * size,
        events=(notices, *map(both, kept.events, called.events, sources)),
        read=lambda values, level: kept.read(values[:size], level),
    )
