"""Spot, curves and dividends."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import POSITIVE, REAL, Checked, Domain, Rule, as_floats, increasing, number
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


def _integral(rate: Curve | Array, time: ArrayLike) -> Array:
    return rate.integral(time) if isinstance(rate, Curve) else rate * time


def _as_pairs(value: Any) -> Any:
    pairs = as_floats(value)
    return None if eqx.is_array(pairs) and pairs.size == 0 else pairs


class Market(Checked):
    """What is known today, apart from the model.

    Attributes:
        spot: Price of the underlying, or one for each asset of a basket. Rate and credit
            models need none.
        rate: Continuously compounded interest rate as a decimal, or a `Curve`.
        dividend_yield: The same for the yield; one number for each asset of a basket.
        dividends: Pairs of ex-date (years) and cash by which spot drops on that date.

    >>> round(float(Market(spot=100.0, rate=0.03, dividend_yield=0.01).forward(1.0)), 4)
    102.0201
    """

    spot: Float[Array, "*assets"] | None = number(POSITIVE, ndim=(0, 1), default=None)
    rate: Float[Array, ""] | Curve = number(REAL, default=0.0, also=Curve)
    dividend_yield: Float[Array, "*assets"] | Curve = number(
        REAL, ndim=(0, 1), default=0.0, also=Curve
    )
    dividends: Float[Array, "dividends 2"] | None = eqx.field(
        converter=_as_pairs, default=None, metadata={"domain": REAL, "ranks": (2,), "also": ()}
    )

    def field_rules(self) -> Iterator[Rule]:
        if self.dividends is not None:
            yield self.dividends.shape[1] == 2, "`dividends` must be pairs of time and cash"
            yield self.dividends[:, 0] > 0, "`dividends` must go ex after today; drop past ones"
            yield self.dividends[:, 1] >= 0, "`dividends` must pay cash of 0 or more"

    @property
    def checked_spot(self) -> Float[Array, "*assets"]:
        """Spot, where pricing has already checked that there is one."""
        assert self.spot is not None
        return self.spot

    def discount(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Today's value of one unit paid at `time` (years)."""
        return jnp.exp(-_integral(self.rate, time))

    def carry(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Rate less yield, integrated from today to `time` (years)."""
        return _integral(self.rate, time) - _integral(self.dividend_yield, time)

    @jax.jit
    def forward_rates(self, time: Float[ArrayLike, ""]) -> tuple[Array, Array]:
        """The forward rate, and that less the forward yield, at `time`."""
        time = jnp.asarray(time, dtype=float)
        both = lambda t: (_integral(self.rate, t), self.carry(t))  # noqa: E731
        return jax.jvp(both, (time,), (jnp.ones_like(time),))[1]

    def breaks(self) -> Float[Array, " breaks"]:
        """The times at which a forward rate or yield changes."""
        curves = [c for c in (self.rate, self.dividend_yield) if isinstance(c, Curve)]
        return jnp.concatenate([jnp.zeros(0), *(curve._breaks() for curve in curves)])

    @broadcasting
    def forward(self, time: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The forward price for delivery at `time` (years), cash dividends deducted."""
        spot = jnp.asarray(self.spot)
        if self.dividends is not None:
            dates, cash = self.dividends.T
            paid = dates <= jnp.asarray(time)[..., None]
            worth = cash * jnp.exp(-self.carry(jnp.where(dates < NEVER, dates, 0)))
            spot = spot - jnp.sum(jnp.where(paid, worth, 0), axis=-1)
        return spot * jnp.exp(self.carry(time))
