"""Settles the units of strikes, vols and rates, or says which option would."""

import numpy as np

from opjax.errors import OpjaxError
from opjax.io._table import Table
from opjax.io._terms import Column, Symbols

STRIKE_UNITS = ("price", "percent", "ratio", "thousandths")
VOL_UNITS = ("decimal", "percent")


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
            f"or set `strike_unit` to one of {', '.join(STRIKE_UNITS)}"
        )


def strikes(
    table: Table, symbols: Symbols, spot: float | None, unit: str | None, is_surface: bool
) -> Column:
    """Strikes as prices."""
    from_symbols = np.array([symbol.strike if symbol else np.nan for symbol in symbols])
    if "strike" not in table:
        return from_symbols
    strike = table.numbers("strike")
    if table.marks_percent("strike") or table.has_percent_signs("strike"):
        unit = "ratio"
    elif unit is None and any(symbols):
        unit = "thousandths" if (np.abs(strike / 1000 - from_symbols) < 1e-6).any() else "price"
    if unit in ("percent", "ratio"):
        if spot is None:
            raise OpjaxError("strikes are relative to spot, which is not stated; give `spot`")
        strike = strike * spot / (100 if unit == "percent" else 1)
    elif unit == "thousandths":
        strike = strike / 1000
    elif unit is None and spot is not None:
        _check_strikes_are_prices(strike, spot, is_surface)
    if (clash := np.abs(strike - from_symbols) > 0.01).any():
        cell = table.columns["symbol"][int(np.argmax(clash))]
        raise table.refuse("symbol", cell, "contradicts the row's strike; correct one of them")
    return np.where(np.isnan(strike), from_symbols, strike)


def vols(table: Table, unit: str | None) -> Column:
    """Vols as decimals."""
    if table.marks_basis_points("vol"):
        raise OpjaxError(f"column {table.headers['vol']!r} holds normal vols; give Black vols")
    vol = table.numbers("vol")
    has_prices = any(role in table for role in ("bid", "price", "last"))
    may_count = table.headers["vol"].lower().strip(".") == "vol" and not np.nansum(vol % 1)
    if has_prices and may_count and unit is None:
        raise OpjaxError(
            f"column {table.headers['vol']!r} could be vols or volumes; set `vol_unit` for vols, "
            "or name the column of prices in `columns`, as in {'price': 'Last'}, and give `kind`"
        )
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
    if not marked and unit is None and 2 < typical < 5:
        raise OpjaxError(
            f"vols near {typical:g} could be decimals or percent; set `vol_unit` to one of those"
        )
    if not marked and (unit == "percent" or (unit is None and typical >= 5)):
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
    return found | {role: found[role] / 100 for role in bare if in_percent}
