"""From a table of quotes to a chain: numbers in known units, and how they were read."""

import datetime
import warnings
from typing import Any

import numpy as np

from opjax.calibration._chain import Chain
from opjax.calibration._parity_lines import parity_lines
from opjax.errors import OpjaxError
from opjax.io import _snapshots, _terms, _units
from opjax.io._delta_quotes import by_delta
from opjax.io._dividends import read_dividends
from opjax.io._error_values import drop_error_values, ignore_failed_levels
from opjax.io._futures import underlying_in
from opjax.io._headers import LEVELS
from opjax.io._ignored import warn_of_better_sources, warn_of_delta_convention, warn_of_groups
from opjax.io._listed import VOL_INDICES, parse_symbol
from opjax.io._price_units import prices_in_currency
from opjax.io._quote_options import QuoteOptions
from opjax.io._table import Table
from opjax.io._terms import Column
from opjax.io._titles import title_stamp
from opjax.io._underlying import exercise_of, is_coin, name_of, styles_in
from opjax.market import Curve


def _level_roles(table: Table, options: QuoteOptions) -> tuple[str, ...]:
    """The best that the table has: bids and asks, else prices, else vols, else last trades."""
    has_strikes = "strike" in table or "symbol" in table
    has_sides = has_strikes and ("kind" in table or "symbol" in table or options.kind is not None)
    usable = [
        roles
        for roles in (("bid", "ask"), ("price",), ("vol",), ("last",))
        if all(role in table for role in roles) and (has_sides or roles == ("vol",))
    ]
    if usable:
        best = next((roles for roles in usable if table.named & {*roles}), usable[0])
        if best == ("vol",):
            _units.check_vols_are_no_volumes(table, options.vol_unit)
        return best
    if not has_strikes and "delta" not in table:
        raise OpjaxError("no row states a strike; fill in that column, or set `columns`")
    if not has_sides and any(role in table for role in ("bid", "price", "last")):
        raise OpjaxError("nothing tells calls from puts; add a column `kind`, or give `kind`")
    raise OpjaxError(
        "no row has a bid and an ask, a price or a vol; fill them in, or set `columns`"
    )


def _ignore_unused(table: Table, options: QuoteOptions) -> None:
    """Of the columns with a role, those that an option or a better column overrides."""
    ignore_failed_levels(table)
    table.ignore(*{*LEVELS}.difference(_level_roles(table, options)))
    if "strike" in table or "symbol" in table:
        table.ignore("delta")
    if options.rate is not None:
        table.ignore("rate", "discount")
    if options.dividend_yield is not None:
        table.ignore("dividend_yield", "forward")
    if options.exercise is not None and "exercise" in table:
        styles = styles_in(table)
        if options.exercise in styles:
            table.keep([style in (options.exercise, None) for style in styles], "other_exercise")
        table.ignore("exercise")


def _one_snapshot(table: Table, options: QuoteOptions) -> datetime.datetime | None:
    """Keep one moment's rows, and return the valuation time if the user or that choice sets it."""
    now = options.date
    _snapshots.find_dates(table, "last_trade" in table or (not now and bool(title_stamp(table))))
    _snapshots.keep_one_day(table, now)
    stated = _terms.valuation_moment(table) if now and "date" in table else now
    if stated and stated.date() != now.date():
        warnings.warn(
            f"`date` is {now.date()}, but column {table.headers['date']!r} says {stated.date()}",
            stacklevel=4,
        )
    return _snapshots.keep_one_time(table, now) or now


def _levels(table: Table, side: Column | None, options: QuoteOptions) -> dict[str, Column]:
    size = len(table.row_numbers)
    if side is None and options.kind is not None:
        side = np.full(size, 1.0 if options.kind == "call" else -1.0)
    if "vol" in table.columns:
        side = np.zeros(size) if side is None else np.nan_to_num(side)
        return {"side": side, "vol": _units.vols(table, options.vol_unit)}
    roles = (role for role in LEVELS if role in table.columns)
    found = {role.replace("last", "price"): table.numbers(role) for role in roles}
    return found | {"side": np.full(size, np.nan) if side is None else side}


def _carry_columns(table: Table, expiry: Column, options: QuoteOptions) -> dict[str, Column]:
    found = _units.rates(table, ["rate", "dividend_yield"])
    years = np.where(expiry > 0, expiry, np.nan)
    stated = {role: table.numbers(role) for role in ("forward", "discount") if role in table}
    for role, values in stated.items():
        if (bad := (values <= 0) | (values > (2 if role == "discount" else np.inf))).any():
            cell = table.columns[role][int(np.argmax(bad))]
            raise table.refuse(role, cell, f"is no possible {role}; correct it or leave it blank")
    if "discount" in stated:
        found["rate"] = -np.log(stated["discount"]) / years
        table.ignore("rate")
    if "forward" in stated:
        found["forward"] = stated["forward"]
    for name, value in (("rate", options.rate), ("dividend_yield", options.dividend_yield)):
        if isinstance(value, Curve):
            found[name] = np.asarray(value.integral(years), dtype=float) / years
        elif value is not None:
            found[name] = np.full(expiry.size, value)
    return found


def _reading(table: Table, now: datetime.datetime | None) -> dict[str, Any]:
    """What is known before the quotes are cleaned."""
    used = {header for headers in table.sources.values() for header in headers}
    return {
        "layout": table.layout,
        "columns": {role: headers for role, headers in table.sources.items() if headers},
        "ignored": [header for header in table.labels if header and header not in used],
        "valuation_time": now and now.isoformat(" ", "minutes"),
        "units": table.units,
    }


def chain_of(table: Table, options: QuoteOptions) -> Chain:
    _ignore_unused(table, options)
    drop_error_values(table)
    now = _one_snapshot(table, options)
    has_expiry = _terms.fill_expiry(table, options.expiry)
    found: dict[str, Column] = {}
    if "delta" in table.columns and "vol" in table:
        found["delta"], is_at_forward = by_delta(table)
    elif options.delta_type or options.atm_type:
        raise OpjaxError("`delta_type` and `atm_type` are for vols by delta; leave them out")
    symbols = [*map(parse_symbol, table.columns.get("symbol", [""] * len(table.row_numbers)))]
    name = name_of(table, symbols)
    is_on_coin = is_coin(name, symbols, table)
    now = now or _terms.valuation_moment(table, any(symbols) and not is_on_coin)
    found |= _levels(table, _terms.sides(table, symbols), options)
    found["expiry"], is_dated = _terms.expiries(table, symbols, now, options.expiry_unit)
    found["strike"] = _units.stated_strikes(table, symbols)
    warn_of_groups(table, found)
    found |= _carry_columns(table, found["expiry"], options)

    lines = parity_lines(found)
    unit = options.strike_unit or _units.evident_strike_unit(table, symbols, lines, is_on_coin)
    scale = 1e-3 if unit == "thousandths" else 1.0
    underlying = underlying_in(table, options, found["expiry"], lines, scale, is_on_coin)
    if underlying.forward is not None:
        found["forward"] = underlying.forward
    spot = underlying.spot or _units.spot_by_moneyness(table)
    found |= _units.strikes(table, symbols, found, spot, unit)
    if "vol" not in found:
        found |= prices_in_currency(
            table, found, parity_lines(found), spot, is_on_coin, options.price_unit
        )
    if now and "last_trade" in table:
        found["age"] = _terms.days_since_trade(table, now)

    exercise, told_by = options.exercise, "given"
    if exercise is None:
        exercise, told_by = exercise_of(table, symbols, name)
    chain = Chain(found, spot, now.date() if now else None, exercise, options.spot is not None)
    chain.dividends = read_dividends(options.dividends, now, options.day_first, found["expiry"])
    chain.time = now.time() if now and is_dated else None
    chain.on_futures = underlying.on_futures or name in VOL_INDICES
    chain.is_exercise_assumed = told_by == "assumed" and not is_on_coin
    if "delta" in found:
        chain.delta_type = table.units["delta"] = options.delta_type or "spot"
        chain.atm_type = options.atm_type or ("forward" if is_at_forward else "straddle")
        table.units["atm"] = chain.atm_type
        if options.delta_type is None:
            warn_of_delta_convention(table, name)
    known = {*found, *["spot"] * bool(spot), *["dividends"] * (chain.dividends is not None)}
    known -= {"price"} if "last" in table else set()
    warn_of_better_sources(table, known | ({"parity"} if lines.times.size else set()))
    chain.reading = _reading(table, now) | {"underlying": name, "exercise_from": told_by}
    chain.reading["spot_from"] = underlying.spot_from or "the strikes"
    chain.dropped.update(table.dropped)
    chain.drop("adjusted", _terms.are_adjusted(table, symbols))
    if has_expiry and options.expiry is not None:
        is_other = _terms.are_other_than(options.expiry, chain["expiry"], now, options.expiry_unit)
        chain.drop("other_expiry", is_other)
    return chain
