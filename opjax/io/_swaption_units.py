"""Settles whether swaption vols are normal or lognormal, and their unit, or says what would."""

import re
import warnings

import numpy as np

from opjax.errors import OpjaxError
from opjax.io._day_tables import Column
from opjax.io._table import Table

VOL_TYPES = ("normal", "lognormal")
VOL_UNITS = {"decimal": 1.0, "percent": 1e-2, "bp": 1e-4}
# Of the median vol of a swap rate, as a normal vol.
_POSSIBLE, _USUAL = (5e-4, 0.05), (0.004, 0.018)
_LOGNORMAL = 0.03, 3.0  # the possible medians
_WORDS = {
    "lognormal": r"log.?normal|black|(?<![a-z])ln.?vol",
    "normal": r"(?<!log)(?<!log.)normal|bachelier|(?<![a-z])n.?vol",
    "bp": r"(?<![a-z])bps?(?![a-z])|bpvol|basis.?point",
    "percent": r"%|percent|pct",
}


def _stated(table: Table, text: str) -> tuple[str | None, str | None]:
    types, units = (
        [name for name in names if re.search(_WORDS[name], text)]
        for names in (VOL_TYPES, ("bp", "percent"))
    )
    if len(types) > 1 and "type" in table:
        raise OpjaxError("the table mixes normal with lognormal vols; keep the rows of one")
    units = ["percent"] if table.has_percent_signs("vol") else units
    return types[0] if len(types) == 1 else None, units[0] if len(units) == 1 else None


def bare_vols(table: Table) -> Column:
    """The numbers as they are written, whatever unit they show."""
    shows_percent = table.marks_percent("vol") or table.has_percent_signs("vol")
    return table.numbers("vol") * 100**shows_percent * 1e4 ** table.marks_basis_points("vol")


def settled(
    table: Table, vols: Column, forwards: Column, vol_type: str | None, vol_unit: str | None
) -> tuple[str, str]:
    """The type and the unit: those given, else those stated, else the only ones that suit."""
    labels = [cell for row in table.titles for cell in row.cells]
    labels += [table.headers["vol"], *set(table.columns.get("type", ()))]
    text = " ".join(map(str, labels)).lower()
    if "shift" in text or ("shift" in table and np.nansum(np.abs(table.numbers("shift")))):
        raise OpjaxError("shifted lognormal vols are not read; give normal vols")
    kind, unit = _stated(table, text)
    kind, unit = vol_type or kind, vol_unit or unit
    if kind == "lognormal" and forwards.min() <= 0:
        raise OpjaxError(
            f"a forward swap rate is {forwards.min():.3%}, so it has no lognormal vol; give normal "
            "vols, or check the curve"
        )
    typical, levels = float(np.median(vols)), {}
    for name, size in VOL_UNITS.items():
        levels["normal", name] = size * typical
        if name != "bp" and forwards.min() > 0 and _LOGNORMAL[0] < size * typical < _LOGNORMAL[1]:
            levels["lognormal", name] = size * float(np.median(vols * forwards))

    def within(low: float, high: float) -> list[tuple[str, str]]:
        allowed = (key for key in levels if kind in (None, key[0]) and unit in (None, key[1]))
        return [key for key in allowed if low <= levels[key] <= high]

    # A lognormal vol that is stated to be one may be small in basis points, where rates are.
    possible = within(0 if kind == "lognormal" else _POSSIBLE[0], _POSSIBLE[1])
    if not possible:
        stated = " ".join(filter(None, [kind, "vols", unit and f"in {unit}"]))
        raise OpjaxError(
            f"numbers near {typical:.3g} are not plausible as {stated} on this curve; check them, "
            "and set `vol_type` to 'normal' or 'lognormal' and `vol_unit` to 'decimal', 'percent' "
            "or 'bp'"
        )
    if len(possible) == 1:
        return possible[0]
    if len(usual := within(*_USUAL)) != 1:
        readings = " or ".join(f"{kind} in {unit}" for kind, unit in possible)
        option = "vol_type" if len({kind for kind, _ in possible}) > 1 else "vol_unit"
        raise OpjaxError(f"vols near {typical:.3g} could be {readings}; set `{option}`")
    warnings.warn(
        "by their size, vols near {:.3g} are read as {} in {}; set `vol_type` to confirm or "
        "correct that".format(typical, *usual[0]),
        stacklevel=4,
    )
    return usual[0]
