"""Brings prices to the currency of the strikes, or says which option would."""

import warnings

import numpy as np

from opjax.calibration._parity_lines import Lines
from opjax.errors import OpjaxError
from opjax.io._table import Table
from opjax.io._terms import Column

_PRICES = ("bid", "ask", "price")
# At the money, of anything and of a coin. A price that gives less is in some other unit.
_LEAST_VOL, _LEAST_COIN_VOL = 0.002, 0.1


def _forwards(found: dict[str, Column], lines: Lines, spot: float | None) -> Column:
    """As stated, else where calls and puts cross, else by the carry."""
    carry = np.nan_to_num(found.get("rate", 0.0)) - np.nan_to_num(found.get("dividend_yield", 0.0))
    forward = (spot or np.nan) * np.exp(carry * found["expiry"])
    if lines.times.size:
        forward = np.interp(found["expiry"], lines.times, lines.crossings)
    stated = found.get("forward", forward)
    return np.where(np.isnan(stated), forward, stated)


def _are_tiny(found: dict[str, Column], forward: Column, least_vol: float) -> bool:
    """Whether even the dearest quote near the money is next to nothing beside the forward."""
    price, years = found["ask" if "ask" in found else "price"], np.maximum(found["expiry"], 1e-4)
    is_near = (np.abs(found["strike"] / forward - 1) < 0.1) & (price > 0)
    vols = (price / forward * np.sqrt(2 * np.pi / years))[is_near]
    return bool(vols.size and vols.max() < least_vol)


def _evident_unit(found: dict[str, Column], lines: Lines, forward: Column, is_coin: bool) -> str:
    is_per_unit = lines.are_per_unit and lines.slope < (0.7 if is_coin else 0.05)
    is_tiny_coin = is_coin and not lines.times.size and _are_tiny(found, forward, _LEAST_COIN_VOL)
    if is_per_unit or is_tiny_coin:
        if not is_coin:
            warnings.warn(
                "by put-call parity, prices are in units of the underlying, and are read so; set "
                "`price_unit` to 'coin' to confirm it",
                stacklevel=5,
            )
        return "coin"
    if lines.are_off and lines.slope < 0:
        raise OpjaxError(
            "call less put rises with strike, so calls and puts are swapped; correct the column "
            "or the headers that tell them apart"
        )
    if lines.are_off:
        raise OpjaxError(
            f"put-call parity gives a discount factor of {lines.slope:.3g}, so prices and strikes "
            "are in different units. Set `strike_unit` to 'thousandths', 'percent' or 'ratio', or "
            "`price_unit` to 'cents' or 'coin'; or rescale a column"
        )
    if not lines.times.size and _are_tiny(found, forward, _LEAST_VOL):
        raise OpjaxError(
            "prices near the money are next to nothing beside the strikes. If they are in units "
            "of the underlying, set `price_unit` to 'coin'; if they are right, to 'currency'"
        )
    return "currency"


def prices_in_currency(
    table: Table,
    found: dict[str, Column],
    lines: Lines,
    spot: float | None,
    is_coin: bool,
    unit: str | None,
) -> dict[str, Column]:
    """The columns that change. A coin's price times the forward is Black's, before discounting."""
    forward = _forwards(found, lines, spot)
    table.units["price"] = unit = unit or _evident_unit(found, lines, forward, is_coin)
    changed: dict[str, Column] = {}
    scale = np.full(forward.size, 0.01 if unit == "cents" else 1.0)
    if unit == "coin":
        if np.isnan(forward).all():
            raise OpjaxError("prices in coin need the underlying's price; give `spot`")
        if "rate" not in found:
            message = "prices in coin give no interest rate, so 0 is used; set `rate`"
            warnings.warn(message, stacklevel=4)
        changed["rate"] = np.nan_to_num(found.get("rate", 0 * scale))
        scale = forward * np.exp(-changed["rate"] * found["expiry"])
    changed |= {name: found[name] * scale for name in _PRICES if name in found}
    if unit != "currency" and lines.times.size:  # a unit that was given is checked too
        slopes = lines.slopes * np.nanmedian(scale)
        _evident_unit(found | changed, lines._replace(slopes=slopes), forward, False)
    return changed
