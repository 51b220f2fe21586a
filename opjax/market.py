"""Spot, curves and dividends."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import (
    POSITIVE,
    REAL,
    Checked,
    Domain,
    Rule,
    as_floats,
    increasing,
    is_traced,
    number,
)
from opjax._promotion import broadcasting

KNOT_TIME = Domain("a time in years from today, above 0", lower=0.0, strict=True, is_time=True)
NEVER = 1e9  # years: the date of padding, which no contract reaches


class Curve(Checked):
    """Continuously compounded zero rates (decimals) at increasing times (years).

    Forward rates are flat between the times, and the last one continues beyond them.

    >>> curve = Curve(times=[1.0, 2.0], rates=[0.02, 0.03])
    >>> round(float(curve.integral(1.5)), 6)
    0.04
    """

    times: Float[Array, " knots"] = number(KNOT_TIME, ndim=1)
    rates: Float[Array, " knots"] = number(REAL, ndim=1)

    def field_rules(self) -> Iterator[Rule]:
        yield self.times.shape == self.rates.shape, "give one of `rates` for each of `times`"
        yield self.times.size > 0, "give at least one of `times`"
        yield increasing("times", self.times)

    @jax.jit
    def integral(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The forward rate integrated from today to `time`."""
        starts = jnp.concatenate([jnp.zeros(1), self.times[:-1]])
        totals = jnp.concatenate([jnp.zeros(1), self.times * self.rates])
        piece = jnp.searchsorted(self._breaks(), time, method="compare_all")
        start, total = starts[piece], totals[piece]
        return total + (totals[piece + 1] - total) / (self.times[piece] - start) * (time - start)

    def _breaks(self) -> Float[Array, " breaks"]:
        return self.times[:-1]


class PaddedCurve(Curve):
    """A curve that ends in repeats of its last knot."""

    def field_rules(self) -> Iterator[Rule]:
        return iter(())  # only a curve that meets them is padded

    def _breaks(self) -> Float[Array, " breaks"]:
        return jnp.where(self.times[:-1] < self.times[-1], self.times[:-1], NEVER)


Pairs = Float[Array, "dividends 2"]
Rate = Float[Array, ""] | Curve


def integrated(rate: Rate | tuple[Rate, ...], time: ArrayLike) -> Array:
    """A flat rate or a curve, integrated from today to `time`."""
    if isinstance(rate, tuple):  # as with a list of numbers, the last axis counts the assets
        times = jnp.broadcast_to(time, jnp.broadcast_shapes(jnp.shape(time), (len(rate),)))
        return jnp.stack([integrated(own, times[..., i]) for i, own in enumerate(rate)], axis=-1)
    return rate.integral(time) if isinstance(rate, Curve) else rate * time


def _as_yields(value: Any) -> Any:
    has_curves = isinstance(value, list | tuple) and any(isinstance(v, Curve) for v in value)
    return tuple(map(as_floats, value)) if has_curves else as_floats(value)


def _as_pairs(value: Any) -> Any:
    pairs = as_floats(value)
    return None if eqx.is_array(pairs) and pairs.size == 0 else pairs


def _depth(value: Any) -> int:
    """How deeply lists nest. Nothing at all counts as a list of no pairs."""
    if isinstance(value, list | tuple):
        return 1 + max(map(_depth, value)) if value else 2
    return 2 if value is None else getattr(value, "ndim", 0)


def _as_dividends(value: Any) -> Any:
    if _depth(value) < 3:
        return _as_pairs(value)
    each = tuple(map(_as_pairs, value))
    return None if all(pairs is None for pairs in each) else each


def _dividend_rules(name: str, pairs: Any) -> Iterator[Rule]:
    is_table = eqx.is_array(pairs) and pairs.shape[1:] == (2,) and pairs.dtype.kind == "f"
    yield is_table, f"`{name}` must be pairs of time and cash"
    yield REAL.holds(pairs), f"`{name}` must hold finite numbers"
    yield pairs[:, 0] > 0, f"`{name}` must go ex after today; drop past ones"
    yield pairs[:, 1] >= 0, f"`{name}` must pay cash of 0 or more"


def stacked_dividends(each: tuple[Pairs | None, ...]) -> Float[Array, "assets dividends 2"]:
    """Each asset's pairs, brought to one length by dividends that are never paid."""
    most = max(len(pairs) for pairs in each if pairs is not None)
    idle = jnp.asarray(np.outer(NEVER * (1.0 + np.arange(most)), [1.0, 0.0]))
    return jnp.stack([idle if own is None else idle.at[: len(own)].set(own) for own in each])


class Market(Checked):
    """What is known today, apart from the model.

    Attributes:
        spot: Price of the underlying, or one for each asset of a basket. Rate and credit
            models need none.
        rate: Continuously compounded interest rate as a decimal, or a `Curve`.
        dividend_yield: The same for the yield. Several assets share one, or have a list with a
            number or a `Curve` for each.
        dividends: Pairs of ex-date (years) and cash by which spot drops on that date. Several
            assets have a list of pairs each, which is empty for one that pays none.
        projection: A rate or `Curve` for floating rates, if they do not follow `rate`. Its gap to
            `rate` is certain, and is added to the rates of any short-rate model.

    With several assets, `forward` and `carry` count them along the last axis.

    >>> round(float(Market(spot=100.0, rate=0.03, dividend_yield=0.01).forward(1.0)), 4)
    102.0201
    >>> Market(spot=[100.0, 50.0], dividends=[[(0.5, 2.0)], []]).forward(1.0).tolist()
    [98.0, 50.0]
    """

    spot: Float[Array, "*assets"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    rate: Float[Array, ""] | Curve = number(REAL, default=0.0, also=Curve)
    dividend_yield: Float[Array, "*assets"] | Curve | tuple[Rate, ...] = eqx.field(
        converter=_as_yields,
        default=0.0,
        metadata={"domain": REAL, "ranks": (0, 1), "also": (Curve, tuple)},
    )
    # One asset's pairs, or a tuple with each asset's pairs or None.
    dividends: Any = eqx.field(
        converter=_as_dividends,
        default=None,
        metadata={"domain": REAL, "ranks": (2,), "also": tuple},
    )
    projection: Float[Array, ""] | Curve | None = number(REAL, default=None, also=Curve)

    def __check_init__(self) -> None:
        is_flat = isinstance(self.rate, jax.Array) and not is_traced(self.rate)
        if self.projection is not None and is_flat and not np.any(np.asarray(self.rate)):
            warnings.warn(
                "Market has a `projection` but a `rate` of 0, so all of the projection is a spread "
                "over the model's own rates; give the discount curve as `rate`",
                stacklevel=4,
            )

    def field_rules(self) -> Iterator[Rule]:
        if isinstance(self.dividend_yield, tuple):
            for i, own in enumerate(self.dividend_yield):
                is_number = eqx.is_array(own) and own.ndim == 0  # type: ignore[union-attr]
                yield (
                    isinstance(own, Curve) or (is_number and REAL.holds(own)),
                    f"`dividend_yield[{i}]` must be a finite number or a Curve",
                )
        if isinstance(self.dividends, tuple):
            for i, pairs in enumerate(self.dividends):
                if pairs is not None:
                    yield from _dividend_rules(f"dividends[{i}]", pairs)
        elif self.dividends is not None:
            yield from _dividend_rules("dividends", self.dividends)
        for name in ("dividend_yield", "dividends"):
            if isinstance(each := getattr(self, name), tuple):
                yield (
                    getattr(self.spot, "shape", ()) == (len(each),),
                    f"`{name}` has an entry for each of {len(each)} asset(s), so `spot` must be a "
                    "list of as many; match them",
                )

    @property
    def checked_spot(self) -> Float[Array, "*assets"]:
        """Spot, where pricing has already checked that there is one."""
        assert self.spot is not None
        return self.spot

    def discount(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Today's value of one unit paid at `time` (years)."""
        return jnp.exp(-integrated(self.rate, time))

    def carry(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Rate less yield, integrated from today to `time` (years)."""
        return integrated(self.rate, time) - integrated(self.dividend_yield, time)

    @jax.jit
    def forward_rates(self, time: Float[ArrayLike, ""]) -> tuple[Array, Array]:
        """The forward rate, and that less the forward yield, at `time`."""
        time = jnp.asarray(time, dtype=float)
        both = lambda t: (integrated(self.rate, t), self.carry(t))  # noqa: E731
        return jax.jvp(both, (time,), (jnp.ones_like(time),))[1]

    def breaks(self) -> Float[Array, " breaks"]:
        """The times at which a forward rate or yield changes."""
        yields = self.dividend_yield
        rates = (self.rate, *yields) if isinstance(yields, tuple) else (self.rate, yields)
        curves = [rate for rate in rates if isinstance(rate, Curve)]
        return jnp.concatenate([jnp.zeros(0), *(curve._breaks() for curve in curves)])

    @broadcasting
    def forward(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The forward price for delivery at `time` (years), cash dividends deducted."""
        spot = jnp.asarray(self.spot)
        if (pairs := self.dividends) is not None:
            dates, cash = (stacked_dividends(pairs) if isinstance(pairs, tuple) else pairs).T
            worth = (cash * jnp.exp(-self.carry(jnp.where(dates < NEVER, dates, 0)))).T
            paid = jnp.asarray(time)[..., None] >= dates.T
            spot = spot - jnp.sum(jnp.where(paid, worth, 0), axis=-1)
        return spot * jnp.exp(self.carry(time))
