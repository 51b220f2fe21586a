"""Settles the units of strikes, vols and rates, or says which option would."""

import re
import warnings

import numpy as np

from opjax.calibration._parity_lines import Lines
from opjax.errors import OpjaxError
from opjax.io._table import Table
from opjax.io._terms import Column, Symbols
from opjax.io._titles import title_text

_OF_FORWARD = re.compile(
    r"\bk ?/ ?f\b|(?:of|/) ?(?:forward|fwd)|(?:forward|fwd)[ _]?moneyness", re.I
)


def _check_strikes_are_prices(strike: Column, spot: float, is_surface: bool) -> None:
    low, middle, high = np.nanquantile(strike, [0.0, 0.5, 1.0])
    if middle <= 0:
        return
    off_spot = abs(np.log(middle / spot))
    suspects = {"thousandths": 1000 * spot}
    if is_surface or off_spot > 1:
        suspects |= {"percent": 100.0, "ratio": 1.0}
    for unit, centre in suspects.items():
        off_centre = abs(np.log(middle / centre))
        centred = off_centre < 0.1 and off_spot > 0.2
        if centred or (not low <= spot <= high and off_centre < min(off_spot / 2, 1.5)):
            meaning = "times 1,000" if unit == "thousandths" else f"a {unit} of spot"
            raise OpjaxError(
                f"strikes run from {low:g} to {high:g} while spot is {spot:g}, so they may be "
                f"{meaning}; set `strike_unit` to {unit!r}, or to 'price' if they are prices"
            )
    if not low / 3 < spot < 3 * high:
        raise OpjaxError(
            f"strikes run from {low:g} to {high:g}, far from the spot of {spot:g}; correct `spot`, "
            "or set `strike_unit` to price, percent, ratio or thousandths"
        )


def stated_strikes(table: Table, symbols: Symbols) -> Column:
    """In the source's unit. Until the forwards are known, each vol by delta has a strike of 1."""
    if "strike" in table:
        return table.numbers("strike")
    if "delta" in table:
        return np.ones(len(symbols))
    return np.array([symbol.strike if symbol else np.nan for symbol in symbols])


def evident_strike_unit(table: Table, symbols: Symbols, lines: Lines, is_coin: bool) -> str | None:
    """What the symbols or parity prove."""
    from_symbols = np.array([symbol.strike if symbol else np.nan for symbol in symbols])
    if "strike" in table and np.isfinite(from_symbols).any():
        is_scaled = np.abs(table.numbers("strike") / 1000 - from_symbols) < 1e-6
        return "thousandths" if is_scaled.any() else "price"
    is_scaled_by_parity = 6e-4 < lines.slope < 1.3e-3 and not (is_coin or lines.are_per_unit)
    return "thousandths" if is_scaled_by_parity else None


def spot_by_moneyness(table: Table) -> float | None:
    """Where a grid states both, spot is a strike over its moneyness."""
    if "moneyness" not in table or "strike" not in table or table.has_percent_signs("strike"):
        return None
    moneyness = table.numbers("moneyness")
    is_known = moneyness > 0
    if not is_known.any():
        return None
    moneyness = moneyness[is_known] / (100 if np.median(moneyness[is_known]) > 10 else 1)
    spots = table.numbers("strike")[is_known] / moneyness
    spot = spots[np.argmin(np.abs(moneyness - 1))]
    return float(spot) if spot > 0 and np.allclose(spots, spot, rtol=0.01) else None


def _unit_by_level(found: dict[str, Column], level: float) -> str:
    """For strikes that state no unit, beside the underlying's `level`."""
    strike = found["strike"][found["strike"] > 0]
    if strike.size and "vol" not in found and abs(np.log(np.median(strike) / 1000 / level)) < 0.7:
        return "thousandths"  # The prices are then checked against it.
    if strike.size:
        _check_strikes_are_prices(strike, level, "vol" in found)
    return "price"


def strikes(
    table: Table, symbols: Symbols, found: dict[str, Column], spot: float | None, unit: str | None
) -> dict[str, Column]:
    """`strike` as prices; or, if that has to wait for the forwards, `moneyness` too."""
    strike = found["strike"]
    if "strike" not in table:
        return {}
    if table.marks_percent("strike") or table.has_percent_signs("strike"):
        unit = "ratio"
    is_offset = unit == "ratio" and "vol" in found and (strike < 0).any()
    strike = strike + is_offset
    words = f"{table.headers['strike']}\n{table.corner}\n{title_text(table) if unit else ''}"
    if unit in (None, "percent", "ratio") and _OF_FORWARD.search(words) and "vol" in found:
        is_percent = unit == "percent" or (unit is None and np.nanmedian(strike) > 10)
        table.units["strike"] = "relative to the forward"
        return {"moneyness": strike / (100 if is_percent else 1)}
    if (own := spot_by_moneyness(table)) and spot and abs(own / spot - 1) > 0.001:
        message = f"the grid's strikes are for a spot of {own:g}, but `spot` is {spot:g}"
        warnings.warn(message + "; the strikes are kept", stacklevel=4)
    forwards = found.get("forward", np.zeros(0))
    level = spot or (float(np.median(forwards[forwards > 0])) if (forwards > 0).any() else None)
    unit = unit or (_unit_by_level(found, level) if level and not own else "price")
    table.units["strike"] = "relative to spot" if unit in ("percent", "ratio") else unit
    if unit in ("percent", "ratio"):
        if spot is None:
            raise OpjaxError("strikes are relative to spot, which is not stated; give `spot`")
        middle = np.nanmedian(strike) / (100 if unit == "percent" else 1)
        if not 0.3 < middle < 3:
            raise OpjaxError(
                f"strikes are read as {middle:.3g} times spot or so; give them as prices, or as "
                "percent of spot with 100 at the money, and check `strike_unit`"
            )
        table.units["strike"] += ", from 0 at the money" * bool(is_offset)
        strike = strike * spot / (100 if unit == "percent" else 1)
    elif unit == "thousandths":
        strike = strike / 1000
    from_symbols = np.array([symbol.strike if symbol else np.nan for symbol in symbols])
    if (clash := np.abs(strike - from_symbols) > 0.01).any():
        cell = table.columns["symbol"][int(np.argmax(clash))]
        raise table.refuse("symbol", cell, "contradicts the row's strike; correct one of them")
    return {"strike": np.where(np.isnan(strike), from_symbols, strike)}


def check_vols_are_no_volumes(table: Table, unit: str | None) -> None:
    has_prices = any(role in table for role in ("bid", "price", "last"))
    may_count = has_prices and unit is None and table.headers["vol"].lower().strip(".") == "vol"
    if may_count and not np.nansum(table.numbers("vol") % 1):
        raise OpjaxError(
            f"column {table.headers['vol']!r} could be vols or volumes; set `vol_unit` for vols, "
            "or name the column of prices in `columns`, as in {'price': 'Last'}, and give `kind`"
        )


def vols(table: Table, unit: str | None) -> Column:
    """Vols as decimals."""
    if table.marks_basis_points("vol"):
        raise OpjaxError(f"column {table.headers['vol']!r} holds normal vols; give Black vols")
    vol = table.numbers("vol")
    if not (vol > 0).any():
        return vol
    marked = table.marks_percent("vol") or table.has_percent_signs("vol")
    typical = np.median(vol[vol > 0])
    if table.marks_percent("vol") and not table.has_percent_signs("vol") and typical < 0.02:
        # A spreadsheet shows 0.2 as 20%, so a header's percent sign may only describe the look.
        vol, marked = vol * 100, False
        if unit is None:
            raise OpjaxError(
                f"the header {table.headers['vol']!r} says percent, but vols are near "
                f"{100 * typical:g}; set `vol_unit` to 'decimal' or 'percent'"
            )
    # Currencies have vols of a few percent, and pegged ones of about one.
    low, high = (0.5, 2) if "delta" in table else (2, 5)
    if not marked and unit is None and low < typical < high:
        raise OpjaxError(
            f"vols near {typical:g} could be decimals or percent; set `vol_unit` to one of those"
        )
    is_percent = unit == "percent" or (unit is None and typical >= high)
    table.units["vol"] = "percent" if marked or is_percent else "decimal"
    if is_percent and not marked:
        vol = vol / 100
    typical = np.median(vol[vol > 0])
    stray = (vol > max(30 * typical, 10)) | ((vol > 1e-3) & (vol < typical / 30))
    if stray.any() or typical > 10:
        cell = table.columns["vol"][int(np.argmax(stray if stray.any() else vol > 10))]
        fault = "is no plausible vol here; write all vols in one unit, and check `vol_unit`"
        raise table.refuse("vol", cell, fault)
    return vol


def rates(table: Table, roles: list[str]) -> dict[str, Column]:
    """Rates and yields as decimals. Unmarked ones are in percent if either exceeds 1."""
    found = {role: table.numbers(role) for role in roles if role in table}
    bare = [r for r in found if not (table.marks_percent(r) or table.has_percent_signs(r))]
    bare = [role for role in bare if not table.marks_basis_points(role)]
    largest = {role: np.nanmax(np.abs(found[role])) for role in bare}
    in_percent = any(size > 1 for size in largest.values())
    for role, size in largest.items():
        if size > 100 or (0 < size < 0.1 if in_percent else size > 0.25):
            cell = table.columns[role][int(np.nanargmax(np.abs(found[role])))]
            fault = f"could be a decimal or percent; write it with a % sign, or give `{role}`"
            raise table.refuse(role, cell, fault)
    for role in found:
        is_decimal = role in bare and not in_percent
        table.units[role] = "decimal" if is_decimal else "percent"
        table.units |= {role: "bp"} if table.marks_basis_points(role) else {}
    return found | {role: found[role] / 100 for role in bare if in_percent}
