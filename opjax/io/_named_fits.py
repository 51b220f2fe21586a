"""The saved fits that a book's trades name in place of their models."""

import datetime
import os
import warnings
from pathlib import Path
from typing import Any

from opjax._files import PathLike
from opjax.calibration import Fit, correlate
from opjax.calibration.assets import check_fits, common_date
from opjax.dates.clock import Clock
from opjax.errors import OpjaxError
from opjax.io._names import spelling_of
from opjax.io._saved import load
from opjax.market import Market
from opjax.models.assets import CorrelatedAssets
from opjax.models.base import AbstractModel


def _entries(model: Any) -> tuple[str | None, list]:
    """What may be paths in a trade's `model`, and the key of their list if they are in one."""
    if not isinstance(model, dict):
        return None, [model]
    key = spelling_of("models", model)
    return key, model[key] if key and isinstance(model[key], list) else []


class NamedFits:
    """Files of fits or models, by their paths from `folder`. Each is loaded once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Path, Fit | AbstractModel | str] = {}  # text says why a file is no use
        self._markets: dict[tuple[int, ...], Market] = {}
        self._clocks: dict[int, Clock] = {}
        self._outdated: set[str] = set()

    @staticmethod
    def beside(book: PathLike) -> "NamedFits":
        return NamedFits(Path(os.path.expanduser(book)).parent)

    @property
    def paths(self) -> list[Path]:
        return list(self._loaded)

    def _saved(self, name: str) -> Fit | AbstractModel:
        try:
            path = Path(os.path.realpath(self._folder / os.path.expanduser(name)))
        except ValueError:
            raise OpjaxError(f"`model` names {name[:60]!r}, which is no path; correct it") from None
        if path not in self._loaded:
            self._loaded[path] = _fit_or_fault(path)
        if isinstance(saved := self._loaded[path], str):
            raise OpjaxError(f"`model` names the file {name[:200]!r}, but {saved}")
        return saved

    def _fits(self, model: Any) -> tuple[list[Fit], list[str]]:
        names = [entry for entry in _entries(model)[1] if isinstance(entry, str)]
        names = [name for name in names if isinstance(self._saved(name), Fit)]
        return [self._saved(name) for name in names], list(map(repr, names))  # type: ignore[misc]

    def filled(self, model: Any) -> Any:
        """A trade's `model`, as JSON values but with a loaded model in place of each path."""

        def loaded(entry: Any) -> Any:
            saved = self._saved(entry) if isinstance(entry, str) else entry
            return saved.model if isinstance(saved, Fit) else saved

        key, entries = _entries(model)
        if key and entries:
            check_fits(*self._fits(model))
            return model | {key: list(map(loaded, entries))}
        return loaded(model)

    def clock(self, model: Any, stated: datetime.date | None) -> Clock | None:
        """That of the first dated fit in `model`. It warns if another day is `stated`."""
        fits, names = self._fits(model)
        own = common_date(fits, names)
        if own and stated and own != stated and names[0] not in self._outdated:
            self._outdated.add(names[0])
            warnings.warn(
                f"the fit {names[0]} is of {own}, but is used as if it were of the valuation date "
                f"{stated}; fit again, or drop that date",
                stacklevel=2,
            )
        if (dated := next((fit for fit in fits if fit.quotes.date), None)) is None:
            return None
        if id(dated) not in self._clocks:
            self._clocks[id(dated)] = Clock.at(dated)
        return self._clocks[id(dated)]

    def market(self, model: Any, built: AbstractModel) -> Market | None:
        """The market of the fits in `model`, from which `built` was made, if it names any."""
        (fits, _), (key, entries) = self._fits(model), _entries(model)
        if not fits or key is None:
            return fits[0].market if fits else None
        if len(fits) < len(entries) or not isinstance(built, CorrelatedAssets):
            raise OpjaxError(
                "a market comes from fits only where CorrelatedAssets names one for every asset; "
                "give the trade a `market`"
            )
        if (alike := tuple(map(id, fits))) not in self._markets:
            self._markets[alike] = correlate(fits, built)[1]
        return self._markets[alike]


def _fit_or_fault(path: Path) -> Fit | AbstractModel | str:
    if not os.path.isfile(path):  # reading a pipe could hold up the whole book
        return (
            f"there is no file {str(path)[:300]}. Give the path of a saved fit from the book's "
            'folder, or a model such as {"type": "BlackScholes", "vol": 0.2}'
        )
    try:
        saved = load(path)
    except OpjaxError as error:
        return f"it cannot be loaded: {error}"
    if isinstance(saved, Fit | AbstractModel):
        return saved
    return f"that holds a {type(saved).__name__}; name a saved fit or model"
