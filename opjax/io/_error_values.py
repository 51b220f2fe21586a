"""A spreadsheet's error values among quotes, none of which is taken for a blank."""

import warnings

from opjax.io._headers import LEVELS, TIMES
from opjax.io._sheets import is_error_value
from opjax.io._table import ERROR_VALUE, Table

_OF_AN_EXPIRY = (
    "spot",
    "spot_bid",
    "spot_ask",
    "forward",
    "future",
    "rate",
    "discount",
    "dividend_yield",
)
_HINTS = ("last_trade", "underlying", "root", "moneyness")  # a quote is whole without them


def ignore_failed_levels(table: Table) -> None:
    """A column of nothing but errors gives way to the next best."""
    failed = [
        role
        for role in LEVELS
        if role in table and all(is_error_value(c) for c in table.columns[role] if c != "")
    ]
    if failed and any(role in table and role not in failed for role in ("price", "vol", "last")):
        header = table.headers[failed[0]]
        warnings.warn(f"column {header!r} holds only error values, and is ignored", stacklevel=4)
        table.ignore(*failed)


def drop_error_values(table: Table) -> None:
    """Drop each row that has one, unless its expiry's other rows state that figure."""
    time = next((role for role in (*TIMES, "symbol") if role in table), None)
    expiries = table.columns[time] if time else [""] * len(table.row_numbers)
    is_kept, first = [True] * len(expiries), None
    for role, cells in table.columns.items():
        if not (errors := {cell for cell in set(cells) if is_error_value(cell)}):
            continue
        rows = [*enumerate(zip(expiries, cells, strict=True))]
        stated = {expiry for _, (expiry, cell) in rows if cell != "" and cell not in errors}
        for row, (expiry, cell) in rows:
            is_spare = role in _HINTS or (role in _OF_AN_EXPIRY and expiry in stated)
            if cell in errors and not is_spare:
                is_kept[row], first = False, first or table.refuse(role, cell, ERROR_VALUE)
        table.columns[role] = ["" if cell in errors else cell for cell in cells]
    if first and not any(is_kept):
        raise first
    if first:
        count = is_kept.count(False)
        warnings.warn(f"{first}. Quotes dropped for such values: {count:,}", stacklevel=4)
        table.keep(is_kept, "error_value")
