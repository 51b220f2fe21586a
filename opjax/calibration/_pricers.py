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

from opjax.calibration._objective import VolScale
from opjax.calibration._swaption_rows import SwaptionRows
from opjax.calibration._swaption_vols import Swaps, black_terms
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


Value = Callable[[AbstractContract, Market], Valuation | LevelPrice]


class Pricer(eqx.Module):
    """Hands the contracts behind some quotes to `pricing`, in as few batches as it can."""

    market: Market
    resolution: int = eqx.field(static=True)
    solver: AbstractSolver | None = eqx.field(static=True)

    @abc.abstractmethod
    def each(self, value: Value) -> Float[Array, " quotes"]:
        """The price that `value` gives to each quote's contract."""

    @abc.abstractmethod
    def quoted(self, prices: Float[Array, " quotes"]) -> Float[Array, " quotes"]:
        """Prices in the unit of the quotes."""

    def on_draft(self, model: AbstractModel, contract: AbstractContract, market: Market) -> Any:
        level = draft(self.resolution, self.solver)
        return method_for(contract).on_level(model, contract, market, level, None)

    def rough(self, model: AbstractModel) -> Float[Array, " quotes"]:
        """Prices on one coarse level."""
        return self.each(functools.partial(self.on_draft, model))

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


class ContractPricer(Pricer):
    """`Targets`. The price of one that is quoted at par is its par level."""

    groups: tuple[_Group | SwaptionRows, ...]
    order: Int[np.ndarray, " targets"]
    is_par: Bool[np.ndarray, " targets"]
    by_vol: tuple[Int[np.ndarray, " some"], VolScale, Float[np.ndarray, " some"]] | None

    @staticmethod
    def of(targets: Targets, resolution: int, solver: AbstractSolver | None) -> "ContractPricer":
        units, values, by_vol = targets.units(), np.asarray(targets.values), None
        is_par = np.array(units) == "par"
        swaptions: dict[int, Any] = {}
        forms: dict[Any, list[int]] = {}
        for position, contract in enumerate(targets.contracts):
            if type(contract) is Swaption and not (is_par[position] or np.ndim(contract.strike)):
                swaptions[position] = contract
            else:
                leaves, structure = jax.tree.flatten(contract)
                forms.setdefault((structure, *map(np.shape, leaves)), []).append(position)
        placed: list[tuple[_Group | SwaptionRows, list[int]]] = [
            (_Group.of([targets.contracts[i] for i in members]), members)
            for members in forms.values()
        ]
        groups, positions = zip(*placed, *SwaptionRows.of(swaptions), strict=True)
        order = np.unique(np.concatenate(positions), return_index=True)[1]
        if (at := np.flatnonzero(np.isin(units, VOLS))).size:
            chosen = [targets.contracts[i] for i in at]
            is_normal = np.array(units)[at] == "normal_vol"
            terms, sizes = black_terms(Swaps.of(chosen, targets.market), values[at], is_normal)
            by_vol = at, VolScale.around(values[at] / sizes, terms), sizes
        return ContractPricer(targets.market, resolution, solver, groups, order, is_par, by_vol)

    def each(self, value: Value) -> Float[Array, " targets"]:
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
        slots, start = self.order[self.is_par], 0
        for group in self.groups:
            if isinstance(group, _Group) and np.any(
                (slots >= start) & (slots < start + group.size)
            ):
                pars = functools.partial(
                    group.map, lambda c: self.on_draft(model, c, self.market).par
                )
                if jax.eval_shape(pars) is None:
                    name = type(group.common).__name__
                    raise OpjaxError(f"{name} has no par level; set `quoted_as` to 'price'")
            start += group.size
