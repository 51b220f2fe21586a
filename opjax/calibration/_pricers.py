"""Many quotes priced in one program: roughly, to steer a search, and as `price` would."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from opjax.calibration._objective import BlackTerms, VolScale
from opjax.calibration.targets import VOLS, Targets
from opjax.contracts import Swaption
from opjax.contracts.terms import AbstractContract
from opjax.errors import OpjaxError
from opjax.lattice.richardson import LevelPrice
from opjax.market import Market
from opjax.models.base import AbstractModel
from opjax.pricing.level import draft
from opjax.pricing.methods import method_for
from opjax.pricing.valuation import Valuation, extrapolated
from opjax.solvers import AbstractSolver
from opjax.solvers.choice import SolverName

_MOST_AT_ONCE = 16
_NORMAL_SHIFT = 3e3  # in deviations: Black's formula, shifted so far, is Bachelier's to 1e-8


Value = Callable[[AbstractContract, Market], Valuation | LevelPrice]


class Pricer(eqx.Module):
    """Hands the contracts behind some quotes to `pricing`, in as few batches as it can."""

    market: Market
    resolution: int = eqx.field(static=True)
    solver: AbstractSolver | None = eqx.field(static=True)

    @abc.abstractmethod
    def each(self, value: Value, is_rough: bool = False) -> Float[Array, " quotes"]:
        """The price that `value` gives to each quote's contract."""

    @abc.abstractmethod
    def quoted(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        """Prices in the unit of the quotes."""

    def on_draft(self, model: AbstractModel, contract: AbstractContract, market: Market) -> Any:
        level = draft(self.resolution, self.solver)
        return method_for(contract).on_level(model, contract, market, level, None)

    def rough(self, model: AbstractModel) -> Float[Array, " quotes"]:
        """Prices on one coarse level."""
        return self.each(functools.partial(self.on_draft, model), is_rough=True)

    def accurate(self, model: AbstractModel) -> tuple[Float[Array, " quotes"], SolverName | None]:
        """Extrapolated prices, and the solver that gave them."""
        names: set[str] = set()

        def value(contract: AbstractContract, market: Market) -> Valuation:
            result = extrapolated(model, contract, market, self.resolution, self.solver)
            names.update(result.solver.split("+") if result.solver else ())
            return result

        return self.each(value), SolverName("+".join(sorted(names))) or None


class _Group(eqx.Module):
    """Contracts of one form. What they have in common is not stacked, so its work is shared."""

    common: AbstractContract
    stacked: AbstractContract
    size: int = eqx.field(static=True)

    @staticmethod
    def of(contracts: list[AbstractContract]) -> "_Group":
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *contracts)
        is_common = jax.tree.map(lambda leaf: bool((leaf == leaf[0]).all()), stacked)
        common = eqx.filter(contracts[0], is_common)
        return _Group(common, eqx.filter(stacked, is_common, inverse=True), len(contracts))

    def map(self, function: Any) -> Any:
        def one(own: AbstractContract) -> Any:
            return function(eqx.combine(own, self.common))

        if not jax.tree.leaves(self.stacked):
            return jax.tree.map(lambda x: jnp.broadcast_to(x, self.size), function(self.common))
        if self.size <= _MOST_AT_ONCE:
            return jax.vmap(one)(self.stacked)
        return jax.lax.map(one, self.stacked)


def _padded(contract: AbstractContract, payments: int) -> AbstractContract:
    """A swaption with empty payments added, so that all tenors share one program."""
    if not isinstance(contract, Swaption) or contract.exercise_dates.times is None:
        return contract
    dates, extra = np.asarray(contract.payment_dates), (0, payments - contract.payment_dates.size)
    accruals = np.pad(np.broadcast_to(contract.accrual, dates.shape), extra)
    padded = np.pad(dates, extra, mode="edge"), accruals
    return eqx.tree_at(lambda c: (c.payment_dates, c.accrual), contract, padded)


def _swaption_terms(swaption: Any, vol: float, unit: str, market: Market) -> tuple[tuple, float]:
    """The arguments of Black's formula, and the quoted vol for each unit of its own."""
    dates = np.asarray(swaption.payment_dates)
    expiry, strike = float(swaption.exercise_dates.dates(dates[-1])[0]), float(swaption.strike)
    start, *bonds = np.asarray(market.discount(np.append(expiry, dates)))
    annuity = np.sum(np.asarray(swaption.accrual) * bonds * (dates > expiry))
    if not (expiry > 0 and annuity > 0):
        raise OpjaxError(
            "a swaption quoted by vol must expire after today and before its last date"
        )
    forward, size = (start - bonds[-1]) / annuity, 1.0
    if unit == "normal_vol":
        shift = _NORMAL_SHIFT * vol * expiry**0.5 + abs(forward) + abs(strike)
        forward, strike = forward + shift, strike + shift
        size = (forward * strike) ** 0.5
    elif min(forward, strike) <= 0:
        raise OpjaxError(
            f"a swaption with forward {forward:g} and strike {strike:g} has no Black vol; set "
            "`quoted_as` to 'normal_vol'"
        )
    is_payer = swaption.kind == "payer"
    return (forward, strike, expiry, is_payer, annuity * float(swaption.notional)), size


class ContractPricer(Pricer):
    """`Targets`. The price of one that is quoted at par is its par level."""

    groups: tuple[_Group, ...]
    order: Int[np.ndarray, " targets"]
    is_par: Bool[np.ndarray, " targets"]
    by_vol: tuple[Int[np.ndarray, " some"], VolScale, Float[np.ndarray, " some"]] | None

    @staticmethod
    def of(targets: Targets, resolution: int, solver: AbstractSolver | None) -> "ContractPricer":
        swaptions = [c for c in targets.contracts if isinstance(c, Swaption)]
        payments = max((swaption.payment_dates.size for swaption in swaptions), default=0)
        contracts = [_padded(contract, payments) for contract in targets.contracts]
        forms: dict[Any, list[int]] = {}
        for position, contract in enumerate(contracts):
            leaves, structure = jax.tree.flatten(contract)
            forms.setdefault((structure, *map(np.shape, leaves)), []).append(position)
        groups = tuple(_Group.of([contracts[i] for i in members]) for members in forms.values())
        order = np.argsort(np.concatenate(list(forms.values())))
        units, values, by_vol = targets.units(), np.asarray(targets.values), None
        if (at := np.flatnonzero(np.isin(units, VOLS))).size:
            found = [
                _swaption_terms(targets.contracts[i], values[i], units[i], targets.market)
                for i in at
            ]
            terms = BlackTerms(*map(np.array, zip(*(row for row, _ in found), strict=True)))
            sizes = np.array([size for _, size in found])
            by_vol = at, VolScale.around(values[at] / sizes, terms), sizes
        is_par = np.array(units) == "par"
        return ContractPricer(targets.market, resolution, solver, groups, order, is_par, by_vol)

    def each(self, value: Value, is_rough: bool = False) -> Float[Array, " targets"]:
        def both(contract: AbstractContract) -> tuple[Array, Array]:
            result = value(contract, self.market)
            return result.price, jnp.zeros(()) if result.par is None else result.par

        found = zip(*(group.map(both) for group in self.groups), strict=True)
        prices, pars = (jnp.concatenate(parts)[self.order] for parts in found)
        return jnp.where(self.is_par, pars, prices)

    def quoted(self, prices: Float[Array, " targets"]) -> Float[Array, " targets"]:
        if self.by_vol is None:
            return prices
        at, scale, sizes = self.by_vol
        return prices.at[at].set(scale.vols(prices[at]) * sizes)

    def check_par(self, model: AbstractModel) -> None:
        """Refuse a par quote for a contract without a par level."""
        is_par, start = self.is_par[np.argsort(self.order)], 0
        for group in self.groups:
            if is_par[start : start + group.size].any():
                pars = functools.partial(
                    group.map, lambda c: self.on_draft(model, c, self.market).par
                )
                if jax.eval_shape(pars) is None:
                    name = type(group.common).__name__
                    raise OpjaxError(f"{name} has no par level; set `quoted_as` to 'price'")
            start += group.size
