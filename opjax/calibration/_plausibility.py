"""Compares the spot, rates and forwards of a chain with its quotes, wherever they came from."""

import warnings

import numpy as np
from jaxtyping import Float

from opjax.calibration._carry import Carry
from opjax.calibration._chain import Chain, Column
from opjax.calibration._parity import Pairs
from opjax.errors import OpjaxError

_RATES, _YIELDS, _VOLS = (-0.02, 0.3), (-0.25, 0.5), (0.01, 3.0)  # what is believed in silence
_LEAST_CARRY = -0.01  # a lower rate or yield has more likely been pulled down by early exercise
_USUAL_RATE = 0.025  # from which a negative yield is more likely a cost of carry
_STALE_SPOT = 0.003
_SHORTEST = 0.04  # years; over less, a rate is mostly noise
_VOL_GAP = 0.005  # between calls and puts, that matters
_MANY = 1 / 3  # of the expiries or quotes: more than staleness explains
# Mids of real European chains bend too: by less than this in vol, or than this share of their
# spreads, which is larger within a month of expiry.
_BEND_IN_VOL, _BEND_OF_SPREAD, _SHORT_BEND_OF_SPREAD = 0.0035, 0.5, 3.0
_RATE_GAP = 0.02  # more than funding spreads explain
_ROUNDING = 1e-4  # of the strike, to a tick


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _vega(forward: Column, discount: Column, expiry: Column) -> Column:
    """At the money."""
    return forward * discount * np.sqrt(expiry / (2 * np.pi))


def _bend(pairs: Pairs, time: float, vega: float) -> float:
    """1 or -1 if call less put curves with strike beyond its noise, which parity forbids."""
    if pairs.strike.size < 5:
        return 0.0
    offset = (pairs.strike - pairs.strike.mean()) / (np.ptp(pairs.strike) / 2)
    gap = pairs.call - pairs.put
    fitted, covariance = np.polyfit(offset, gap, 2, w=1 / pairs.noise, cov=True)
    share = _BEND_OF_SPREAD if time > 1 / 12 else _SHORT_BEND_OF_SPREAD
    least = np.max(
        [3 * covariance[0, 0] ** 0.5, share * np.median(pairs.noise), _BEND_IN_VOL * vega]
    )
    return float(np.sign(fitted[0])) if abs(fitted[0]) > least else 0.0


def _own_rates(carry: Carry, pairs: dict[int, Pairs]) -> Float[np.ndarray, "expiries 4"]:
    """For each expiry that can tell: its time, the rate in use, its own, and that one's error."""
    found = []
    for at, own in pairs.items():
        if (time := carry.times[at]) > _SHORTEST and own.strike.size > 3:
            offset, gap = own.strike - own.strike.mean(), own.put - own.call
            (discount, _), covariance = np.polyfit(offset, gap, 1, w=1 / own.noise, cov=True)
            if discount > 0:
                error = covariance[0, 0] ** 0.5 / discount / time
                found.append((time, carry.rates[at], -np.log(discount) / time, error))
    return np.reshape(found, (-1, 4))


def _rate_fault(chain: Chain, carry: Carry, pairs: dict[int, Pairs]) -> str | None:
    """A rate that is given, against the slope of parity, which American quotes do not keep."""
    if "rate" not in chain or chain.exercise == "american":
        return None
    times, used, own, errors = _own_rates(carry, pairs).T
    is_off = np.abs(own - used) > np.maximum(_RATE_GAP, 4 * errors)
    if 2 * is_off.sum() <= is_off.size:
        return None
    at = np.flatnonzero(is_off)[-1]
    return (
        f"the rate is {used[at]:.1%} at {times[at]:.3g} years, but parity implies {own[at]:.1%}; "
        "check `rate`, and `exercise` if the options are American"
    )


def _puts_stop_at_exercise_value(chain: Chain, carry: Carry) -> bool:
    """European puts fall below it, by the interest on the strike."""
    ask = chain["ask"] if "ask" in chain else chain["price"]
    value, rounding = chain["strike"] - carry.spot, _ROUNDING * chain["strike"]
    slack = ask - chain["price"] + rounding
    held = chain["discount"] * (chain["strike"] - chain["forward"])
    could_fall = (chain["side"] < 0) & (value > 0) & (value - held > 4 * slack)
    is_at_value = could_fall & (np.abs(chain["price"] - value) <= slack)
    is_below = could_fall & (chain["price"] < value - slack)
    return bool(np.count_nonzero(is_at_value) > 2 and not is_below.any())


def _sign_of_early_exercise(chain: Chain, carry: Carry, pairs: dict[int, Pairs]) -> str | None:
    vegas = _vega(carry.forward, carry.discount, carry.times)
    bends = [_bend(own, carry.times[at], vegas[at]) for at, own in pairs.items()]
    if bends and max(bends.count(1), bends.count(-1)) >= _MANY * len(bends):
        return "call less put is not linear in strike"
    if _puts_stop_at_exercise_value(chain, carry):
        return "deep puts are worth just their exercise value"
    if "rate" in chain or not (errors := _own_rates(carry, pairs)[:, 3]).size:
        return None
    is_long = carry.times > _SHORTEST
    least = _LEAST_CARRY - 2 * errors.min()
    if (rate := np.median(carry.rates[is_long])) < least:
        return f"parity implies a rate of {rate:.1%}"
    is_grown = carry.yields * carry.times < np.minimum(least * carry.times, -_STALE_SPOT)
    if not chain.on_futures and rate < _USUAL_RATE and is_grown[is_long].mean() > 0.5:
        return f"parity implies a yield of {np.median(carry.yields[is_long]):.1%}"
    return None


def _parity_fault(chain: Chain, carry: Carry, pairs: dict[int, Pairs]) -> str | None:
    """The worst expiry, if many have calls and puts that the carry does not reconcile."""
    faults, forwards, discounts = {}, carry.forward, carry.discount
    vegas = _vega(forwards, discounts, carry.times)
    for at, own in pairs.items():
        forward, discount, gap = forwards[at], discounts[at], own.call - own.put
        low = high = discount * (forward - own.strike)
        if chain.exercise == "american":  # parity is then two bounds
            spot = forward if chain.on_futures else carry.spot
            low = np.minimum(low, discount * forward - own.strike)
            high = np.maximum(high, spot - discount * own.strike)
        miss = np.median(np.abs(gap - np.clip(gap, low, high)))
        line = np.polyfit(own.strike, gap, min(gap.size - 1, 1), w=1 / own.noise)
        scatter = np.median(np.abs(gap - np.polyval(line, own.strike)))
        if miss > np.max([np.median(own.noise), 3 * scatter, _VOL_GAP * vegas[at] / 2]):
            slope = -line[0] if line.size > 1 and line[0] < 0 else discount
            faults[miss / vegas[at]] = at, np.median(own.strike + gap / slope), slope
    if not faults or len(faults) < _MANY * len(pairs):
        return None
    at, forward, discount = faults[max(faults)]
    time = carry.times[at]
    return (
        f"calls and puts break parity at {len(faults)} of {len(pairs)} expiries, by up to "
        f"{100 * max(faults):.2g} vol points. At {time:.3g} years they imply a forward of "
        f"{forward:.6g} and a rate of {-np.log(discount) / time:.1%}, but {forwards[at]:.6g} and "
        f"{carry.rates[at]:.1%} are used. Check `spot`, `rate` and `dividend_yield`, or their "
        "columns" + ", and `exercise` if the options are American" * (chain.exercise != "american")
    )


def _check_direction(chain: Chain) -> None:
    """Calls get cheaper as the strike rises, and puts dearer."""
    for side, name, other in ((1, "calls", "puts"), (-1, "puts", "calls")):
        own = chain["side"] == side
        steps = side * np.diff(chain["price"][own])[np.diff(chain["expiry"][own]) == 0]
        if np.sum(steps > 0) > max(3 * int(np.sum(steps < 0)), 1):
            raise OpjaxError(
                f"the prices of the {name} move with strike as those of {other} do; correct "
                "`kind`, or the columns that tell calls from puts"
            )


def _intrinsic_fault(chain: Chain, carry: Carry) -> str | None:
    ask = chain["ask"] if "ask" in chain else chain["price"]
    value = chain["side"] * chain["discount"] * (chain["forward"] - chain["strike"])
    least = value - _VOL_GAP * _vega(chain["forward"], chain["discount"], chain["expiry"])
    below, inside = np.count_nonzero(ask < least), np.count_nonzero(value > 0)
    if below < max(2, _MANY * inside):
        return None
    return (
        f"{below:,} of {inside:,} quotes in the money are offered below their intrinsic value at "
        f"a spot of {carry.spot:g}; check `spot`, `rate`, `dividend_yield` and `price_unit`"
    )


def check_prices(chain: Chain, carry: Carry, pairs: dict[int, Pairs]) -> None:
    """Before any quote is dropped for its price. The chain is sorted, and has its forwards."""
    _check_direction(chain)
    if chain.is_exercise_assumed and (sign := _sign_of_early_exercise(chain, carry, pairs)):
        _warn(
            f"the quotes are read as European, but look American: {sign}. Their rates and vols "
            "are then wrong; set `exercise` to american if they are, and else to european"
        )
    elif (fault := _parity_fault(chain, carry, pairs) or _rate_fault(chain, carry, pairs)) or (
        fault := _intrinsic_fault(chain, carry)
    ):
        _warn(fault)


def check_forwards_are_known(chain: Chain, carry: Carry, pairs: dict[int, Pairs]) -> None:
    """While the chain has only the forwards that its source states."""
    unpaired = carry.times[max(pairs, default=carry.times.size) + 1 :]
    if unpaired.size and "forward" not in chain and "dividend_yield" not in chain:
        _warn(
            f"no strike has both a call and a put from {unpaired[0]:.3g} years on, so those "
            "forwards continue the earlier ones, and their vols are in doubt; give `spot`, `rate` "
            "and `dividend_yield`"
        )


def at_the_money_vols(chain: Chain) -> Float[np.ndarray, " expiries"]:
    forward, strike, vol = chain["forward"], chain["strike"], chain["vol"]
    return np.array([np.interp(forward[own][0], strike[own], vol[own]) for own in chain.smiles()])


def _seam_fault(chain: Chain) -> str | None:
    """Without pairs, a wrong forward shows as a step from the puts' vols to the calls'."""
    steps = []
    for own in chain.smiles():
        side, strike, vol = (chain[name][own] for name in ("side", "strike", "vol"))
        at = np.count_nonzero(side < 0)
        if 2 <= at <= side.size - 2 and (side[:at] < 0).all() and (np.diff(strike) > 0).all():
            widths = np.diff(strike[at - 2 : at + 2])
            slopes = np.diff(vol[at - 2 : at + 2]) / widths
            steps.append(float(slopes[1] - np.clip(slopes[1], *sorted(slopes[::2]))) * widths[1])
    bad = [step for step in steps if abs(step) > 2 * _VOL_GAP]
    if not bad or len(bad) < _MANY * len(steps):
        return None
    return (
        f"vols step by up to {100 * max(map(abs, bad)):.2g} points from the puts to the calls, so "
        "the forwards are off; check `spot`, `rate` and `dividend_yield`. For options on futures, "
        "name their prices as `forward` in `columns`"
    )


def _outside(values: Float[np.ndarray, " some"], bounds: tuple[float, float]) -> float | None:
    """The furthest of `values`, if many are outside."""
    excess = np.abs(values - np.clip(values, *bounds))
    is_many = values.size and np.mean(excess > 0) >= _MANY
    return float(values[np.argmax(excess)]) if is_many else None


def check_result(chain: Chain, carry: Carry, from_prices: bool, has_pairs: bool) -> None:
    """Of what is left of the chain, with its vols."""
    is_long = carry.times > _SHORTEST
    if (rate := _outside(carry.rates[is_long], _RATES)) is not None:
        _warn(f"a rate of {rate:.1%} is hard to believe; check `rate`, `date` and `exercise`")
    elif not chain.on_futures and (paid := _outside(carry.yields[is_long], _YIELDS)) is not None:
        _warn(
            f"a yield of {paid:.1%} is hard to believe; check `spot`, `dividend_yield`, `date` "
            "and the expiries"
        )
    if (vol := _outside(at_the_money_vols(chain), _VOLS)) is not None:
        units = "`price_unit`, `strike_unit`" if from_prices else "`vol_unit`"
        _warn(
            f"an at-the-money vol of {vol:.2%} is hard to believe; check {units}, `expiry_unit` "
            "and `date`"
        )
    if from_prices and not has_pairs and (fault := _seam_fault(chain)):
        _warn(fault)
    broken, left = chain.dropped["arbitrage"], chain["expiry"].size
    if broken > max(2, _MANY * (broken + left)):
        _warn(
            f"{broken:,} quotes allow arbitrage and are dropped, which leaves {left:,}; check "
            "`spot`, `date` and the units, and that all are of one moment and underlying"
        )
