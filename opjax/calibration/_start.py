"""What the first argument of `calibrate` asks for: where to start, and by which method."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from opjax.calibration._guesses import guess, held_by_default
from opjax.calibration._parameters import frees_any, with_values
from opjax.calibration._setup import MAX_JOINT_KNOTS
from opjax.calibration._stochastic_local_vol import heston_of
from opjax.calibration.fit import Fit
from opjax.calibration.quotes import Quotes
from opjax.calibration.targets import Targets
from opjax.errors import OpjaxError
from opjax.models import Heston, LatticeModel, LocalVol, StochasticLocalVol
from opjax.models.base import AbstractModel


class Start(NamedTuple):
    """Where a fit starts.

    Attributes:
        model: None stands for a `LocalVol` on new knots.
        local_vol: An earlier surface, whose vols those new knots start from.
        fixed: The names to hold.
        mixing: Not None if `model` is the Heston stage of a `StochasticLocalVol`.
    """

    model: AbstractModel | None
    local_vol: LocalVol | None
    fixed: tuple[str, ...]
    mixing: float | None = None

    @property
    def title(self) -> str:
        if self.mixing is not None:
            return StochasticLocalVol.__name__
        return LocalVol.__name__ if self.model is None else type(self.model).__name__


def _has_stages(model: Any, names: tuple[str, ...], has_mixing: bool) -> bool:
    """Whether a leverage is to come from the forward equation, and not from a search."""
    if any(str(name).strip().startswith("leverage") for name in names):
        return False
    if model is StochasticLocalVol or (isinstance(model, Fit) and model.heston is not None):
        return True
    model = model.model if isinstance(model, Fit) else model
    if type(model) is not StochasticLocalVol or not isinstance(model.leverage, LocalVol):
        return False
    return has_mixing or model.leverage.vols.size > MAX_JOINT_KNOTS


def _staged(model: Any, quotes: Quotes, fixed: Any, names: tuple[str, ...], mixing: Any) -> Start:
    is_earlier = isinstance(model, Fit) and model.heston is not None
    if mixing is None:
        mixing = float(model.mixing) if is_earlier else 1.0
    elif getattr(mixing, "shape", None) == ():
        mixing = mixing.item()
    if isinstance(mixing, bool) or not (
        isinstance(mixing, numbers.Real) and 0 <= float(mixing) <= 1
    ):
        raise OpjaxError(f"`mixing` must be a number from 0 to 1, but is {mixing!r:.60}")
    if isinstance(model, type):
        heston = guess(Heston, quotes, fixed)
    else:
        heston = model.heston if is_earlier else heston_of(getattr(model, "model", model))
    frees_any(heston, names)  # a misspelt name is refused before the first stage runs
    earlier = model.local_vol if is_earlier else None
    return Start(with_values(heston, fixed), earlier, names, float(mixing))


def starting_point(model: Any, quotes: Quotes | Targets, fixed: Any, mixing: Any) -> Start:
    if not isinstance(fixed, Iterable):
        raise OpjaxError(f"`fixed` must be a list of names or a dict, but is {fixed!r:.60}")
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    values = fixed if isinstance(fixed, Mapping) else {}
    if isinstance(quotes, Quotes) and _has_stages(model, names, mixing is not None):
        return _staged(model, quotes, values, names, mixing)
    if mixing is not None:
        raise OpjaxError(
            "`mixing` is for a StochasticLocalVol whose whole leverage is fitted to option quotes; "
            "leave it out"
        )
    earlier = model.model if isinstance(model, Fit) else None
    if isinstance(quotes, Quotes) and (model is LocalVol or isinstance(earlier, LocalVol)):
        if names:
            raise OpjaxError("`fixed` needs known knots; pass a LocalVol instance, or leave it out")
        return Start(None, earlier, ())  # type: ignore[arg-type]
    if isinstance(model, type):
        names, model = (*names, *held_by_default(model)), guess(model, quotes, values)
    start = earlier or model
    if isinstance(start, LatticeModel):  # its rates are fitted as a matrix, whose zeros are held
        start = LatticeModel(start.rates.to_dense(), start.levels)
    return Start(with_values(start, values) if values else start, None, names)
