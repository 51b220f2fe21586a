"""How a contract describes itself to backward induction.

Values are an array (regimes, nodes, memory): one column for each thing that the contract remembers
or tracks. Each function here maps the values just after a date to those just before it.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from opjax._fields import Checked, Rule, checked_modules, is_traced
from opjax.contracts.bounds import Bounds
from opjax.contracts.schedule import Schedule, Window
from opjax.errors import OpjaxError
from opjax.lattice.interpolation import interpolate
from opjax.lattice.steps import smooth_step
from opjax.market import Market

Values = Float[Array, "*#regimes n memory"]
Discount = Callable[[Array, ArrayLike], Array]
"""The value in each state, at a time, of one unit paid a lag later."""


@dataclasses.dataclass(frozen=True)
class State:
    """The lattice on one date. Use its methods for every comparison, so that greeks are smooth.

    Attributes:
        level: Spot, or the short rate, on each node.
        time: The date, in years from today.
        index: The date's position in its schedule, from 0.
        period: For a continuous update, the years that one application stands for.
        smoothing: How fully a step is placed between the nodes: 0 if they are all there is.
    """

    level: Float[Array, "n 1"]
    time: Array
    index: Int[Array, ""] | int = 0
    period: ArrayLike = 0.0
    smoothing: ArrayLike = 1.0
    _last: ArrayLike | None = None  # of the nodes that are not padding
    _discount: Discount | None = None
    _before_theta: Callable[[], Array] | None = None  # today's columns, which passing time leaves

    @property
    def is_exact(self) -> bool:
        """Whether the nodes are the model's own states, not samples of a continuum."""
        return isinstance(self.smoothing, float) and self.smoothing == 0

    def discount(self, lag: Float[ArrayLike, ""]) -> Array:
        """The value in each state of one unit paid `lag` years later (one number, 0 or more).

        It broadcasts against values. Where the short rate is random, it depends on that rate.
        """
        if jnp.ndim(lag):
            raise OpjaxError("`lag` must be one number; call `discount` once for each payment")
        if not is_traced(lag) and np.asarray(lag) == 0:
            return jnp.ones(())
        if self._discount is None:
            raise OpjaxError(
                "this State was not made by a pricer, so it has no rate to discount at"
            )
        return self._discount(self.time, lag)

    def positive(self, gap: Values) -> Values:
        """The indicator of `gap > 0`, for a `gap` that is smooth along the nodes."""
        gap = jnp.broadcast_to(gap, jnp.broadcast_shapes(gap.shape, self.level.shape))
        return smooth_step(gap, axis=-2, strength=self.smoothing)

    def above(self, trigger: ArrayLike) -> Values:
        """The indicator of the level being above `trigger`."""
        return self.positive(self.level - trigger)

    def maximum(self, first: ArrayLike, second: ArrayLike) -> Values:
        """The larger of two values that are each smooth along the nodes."""
        gap = jnp.subtract(first, second)
        return jnp.add(second, self.positive(gap) * gap)

    def minimum(self, first: ArrayLike, second: ArrayLike) -> Values:
        """The smaller of two values that are each smooth along the nodes."""
        return -self.maximum(jnp.negative(first), jnp.negative(second))

    def average(self, function: Callable[[Array], Array]) -> Values:
        """`function` of the level, averaged around each node, for when its kinks are unknown.

        It maps an array (points, 1) of levels to an array (points, memory).
        """
        if self.is_exact:
            return function(self.level).astype(float)
        size = len(self.level)
        count = max(32, 2**16 // size)
        shares = (np.arange(count) + 0.5) / count
        basis = interpolate(jnp.arange(-1.0, 3.0), jnp.eye(4), shares, 4)
        corners = jnp.stack([self.level[j : size - 3 + j, 0] for j in range(4)], axis=1)
        samples = function(jnp.sum(corners[:, None] * basis, axis=-1).reshape(-1, 1))
        moments = jnp.sum(samples.reshape(size - 3, count, 1, -1) * basis[..., None], 1) / count
        inner = sum(moments[3 - j : size - 3 - j, j] for j in range(4))
        return function(self.level).astype(float).at[3:-3].set(inner)


Update = Callable[[State, Values], Values]


@dataclasses.dataclass(frozen=True)
class Event:
    """An `update` of the values on each of `dates`, or at every instant if they are continuous."""

    dates: Schedule
    update: Update


@dataclasses.dataclass(frozen=True)
class Knock:
    """Barriers watched at every instant, or at each of `monitoring` if that is a window.

    With a `rebate`, touching one replaces all values by it. Otherwise the first `free` columns
    ignore the barriers, and each later column turns into the free one that `fallback` names.
    """

    lower: Array | None
    upper: Array | None
    rebate: Callable[[State], Values] | None = None
    rebate_waits: bool = False
    free: int = 0
    fallback: tuple[int, ...] = ()
    monitoring: Schedule | None = None
    rebate_lag: Array | None = None  # whose discount `rebate` already holds

    @property
    def is_final(self) -> bool:
        """Whether nothing ever happens beyond the barriers."""
        return self.rebate is not None and not isinstance(self.monitoring, Window)


@dataclasses.dataclass(frozen=True)
class VanillaPayoff:
    """As a `final`, a column for each call (`sign` 1) or put (-1), which a transform can price."""

    sign: Float[ArrayLike, "#strikes"]
    strikes: Float[Array, " strikes"]

    def __call__(self, state: State) -> Values:
        return state.maximum(self.sign * (state.level - self.strikes), 0.0)


@dataclasses.dataclass(frozen=True)
class DigitalPayoff:
    """Likewise, the amount `cash` or with None the asset, wherever `option` ends in the money."""

    option: VanillaPayoff
    cash: Array | None

    def __call__(self, state: State) -> Values:
        is_paid = state.positive(jnp.multiply(self.option.sign, state.level - self.option.strikes))
        return (state.level if self.cash is None else self.cash) * is_paid


def _edges(window: Window, update: Update | None = None) -> Event:
    """The two dates of a window. Its first instant takes no time, and follows that day's events."""

    def opened(state: State, values: Values) -> Values:
        if update is None:
            return values
        first = update(dataclasses.replace(state, period=0.0), values)
        return jnp.where(state.index == 0, first, values)

    return Event(Schedule(jnp.stack([window.start, window.end])), opened)


def _first_column(values: Float[Array, " memory"], level: Array) -> Array:
    return values[0]


@dataclasses.dataclass(frozen=True)
class Terms:
    """A contract as values at its end and updates before it.

    Attributes:
        expiry: The last date that matters, in years.
        final: The values at `expiry`, after all events.
        memory: The number of columns.
        events: On a shared date a dividend comes first, then these in the order given.
        read: The price, from today's columns and today's level. By default the first column.
        exercise: What the holder gets by exercising, if there is such a right.
        knock: Barriers watched at every instant.
        spreads: A further rate of discount for each column, per year.
        par: Like `read`, the level at which the contract is at par, if it has one.
    """

    expiry: Array
    final: Callable[[State], Values]
    memory: int = 1
    events: tuple[Event, ...] = ()
    read: Callable[[Float[Array, " memory"], Array], Array] = _first_column
    exercise: Callable[[State], Values] | None = None
    knock: Knock | None = None
    spreads: Float[Array, " memory"] | None = None
    par: Callable[[Float[Array, " memory"], Array], Array] | None = None
    _lag: Array | None = None  # years after which every amount is paid; all columns must be amounts

    def __post_init__(self) -> None:
        object.__setattr__(self, "expiry", jnp.asarray(self.expiry, float))

    @property
    def _has_continuous_events(self) -> bool:
        return any(event.dates.is_continuous for event in self.events)

    @property
    def _dated_events(self) -> tuple[Event, ...]:
        """The events that have dates, then the edges of each window."""
        dated = [event for event in self.events if not event.dates.is_continuous]
        dated += [_edges(e.dates, e.update) for e in self.events if isinstance(e.dates, Window)]
        if self.knock is not None and isinstance(self.knock.monitoring, Window):
            dated.append(_edges(self.knock.monitoring))
        return tuple(dated)


class AbstractContract(Checked):
    """A description of cash flows, as a pytree."""

    _uses_detail: ClassVar[bool] = True  # for anything but the lattice, such as a grid of memory
    # The schedules, each with the fields that can hold a number for each date.
    _dated_fields: ClassVar[dict[str, tuple[str, ...]]] = {}
    _is_padded: ClassVar[bool] = True

    @property
    def _free_side(self) -> str | None:
        """A field such as `kind` that is read only by `sign_of`, so that it may be a number."""
        return None

    def least_price(self, market: Market) -> ArrayLike | None:
        """A price that no model can go below, which extrapolation must respect too."""
        return None

    def price_bounds(self, market: Market) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest price that is free of arbitrage. None outside is returned."""
        return Bounds()

    def _size(self, market: Market) -> ArrayLike:
        """An amount beside which an error in the price is large or small."""
        for module in checked_modules(self):
            pays_cash = getattr(module, "pays", "cash") == "cash"
            for name in ("notional", "face", "cash")[: 2 + pays_cash]:
                amount: Any = getattr(module, name, None)
                if eqx.is_array(amount) and amount.ndim == 0:
                    return amount
        return 1.0 if market.spot is None else market.spot.max()

    def market_rules(self, market: Market) -> Iterable[Rule]:
        """Conditions that tie the contract to today's market."""
        return ()

    def _in_standard_shapes(self) -> dict[str, Any]:
        """Lists that follow no schedule, padded so that no length needs a program of its own."""
        return {}

    def _cautions(self) -> Iterable[Rule]:
        """Conditions whose failure is allowed, but is likely a mistake. Pricing warns of it."""
        return ()

    def after_spot_move(self, spot: Array) -> Self:
        """The contract once today's spot has moved to `spot`, as in a scenario."""
        return self


def has_strike_list(contract: AbstractContract) -> bool:
    """Whether a contract of ours has a list of prices, not one."""
    return any(getattr(getattr(m, "strike", None), "ndim", 0) for m in checked_modules(contract))


class AbstractProduct(AbstractContract):
    """A contract priced by backward induction. A subclass implements `terms`.

    `underlying` is "spot", "rate" or "any", and says which models can price it.
    """

    underlying: ClassVar[str] = "spot"
    _uses_detail: ClassVar[bool] = False

    @abc.abstractmethod
    def terms(self, market: Market, detail: int) -> Terms:
        """The contract's description. A grid for a continuous memory must grow with `detail`.

        Prices at `detail` 2, 3 and 4 (or multiples) are extrapolated, so give such a grid a
        number of cells proportional to it.
        """
