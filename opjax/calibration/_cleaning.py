"""From a raw chain to `Quotes`, counting every quote that is left out."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool

from opjax.black import black_price, implied_vol
from opjax.calibration._arbitrage import arbitrageable
from opjax.calibration._carry import Carry, find_carry, matched_pairs
from opjax.calibration._chain import Chain, Column
from opjax.calibration._deltas import strikes_at_deltas
from opjax.calibration._early_exercise import is_exercised, net_vols, premium_at
from opjax.calibration._plausibility import check_forwards_are_known, check_prices, check_result
from opjax.calibration._reading import reading_of
from opjax.calibration.quotes import Quotes
from opjax.errors import LimitError
from opjax.market import Market

MAX_EXPIRIES = 1_000
MAX_QUOTES_PER_EXPIRY = 10_000
STALE_DAYS = 5
# Quotes without a spread count as arbitrage only if moving each by this much vol cannot mend it.
VOL_SLACK = 0.01
# Vendors write 0, 1e-5 or the like where their own inversion failed.
PLACEHOLDER_VOL = 1e-4
_DEEP = 0.5  # the share of a price that is exercise value
_MANY_REPEATS = 0.2  # of the quotes


def _drop_unusable(chain: Chain) -> None:
    level = next(name for name in ("bid", "price", "vol") if name in chain)
    chain.drop("missing", np.isnan(chain["expiry"] + chain["side"]) | ~(chain["strike"] > 0))
    chain.drop("expired", chain["expiry"] <= 0)
    if level == "bid":
        chain.drop("no_bid", ~(chain["bid"] > 0))
        chain.drop("no_ask", ~(chain["ask"] > 0))
        chain.drop("crossed", chain["bid"] > chain["ask"])
        chain.columns["price"] = (chain["bid"] + chain["ask"]) / 2
    else:
        chain.drop("missing", ~(chain[level] > (PLACEHOLDER_VOL if level == "vol" else 0)))
    terms = chain["strike"] * np.where(chain["side"] < 0, -1, 1)
    terms = chain.columns.get("delta", terms)
    counts = np.unique(np.unique(chain["expiry"] + 1j * terms).real, return_counts=True)[1]
    if counts.size > MAX_EXPIRIES or counts.max() > MAX_QUOTES_PER_EXPIRY:
        raise LimitError(
            f"there are {counts.size:,} expiries with up to {counts.max():,} quotes each; the "
            f"limits are {MAX_EXPIRIES:,} and {MAX_QUOTES_PER_EXPIRY:,}. Keep one day's quotes"
        )


def _sort_and_drop_repeats(chain: Chain, keys: tuple[str, ...], rank: Column) -> None:
    """Of the quotes that agree on `keys`, keep the one of lowest `rank`."""
    chain.take(np.lexsort([rank, *(chain[key] for key in reversed(keys))]))
    repeats = np.all([np.diff(chain[key]) == 0 for key in keys], axis=0)
    chain.drop("duplicate", np.append(False, repeats))


def _warn_of_rival_quotes(chain: Chain) -> None:
    """Many options with two prices each are two chains in one table."""
    keys = ["expiry", "side", "delta" if "delta" in chain else "strike"]
    level = chain["vol" if "vol" in chain else "price"]
    order = np.lexsort([level, *(chain[key] for key in keys)])
    is_repeat = np.all([np.diff(chain[key][order]) == 0 for key in keys], axis=0)
    rivals = np.count_nonzero(is_repeat & (np.diff(level[order]) > 0))
    if rivals > max(2, _MANY_REPEATS * level.size):
        warnings.warn(
            f"{rivals:,} of {level.size:,} quotes repeat another's option at another price, and "
            "are dropped. If they are of another date, expiry or underlying, keep the rows of one",
            stacklevel=4,
        )


def _settle_strikes(chain: Chain, carry: Carry) -> None:
    if "delta" in chain:
        chain.columns["strike"] = strikes_at_deltas(chain, carry.spot)
        chain.drop("no_strike", np.isnan(chain["strike"]))
    elif "moneyness" in chain:
        chain.columns["strike"] = chain["moneyness"] * chain["forward"]


def _remove_premiums_on_futures(chain: Chain, carry: Carry) -> None:
    """Each expiry is exercised into a future of its own, which a model of spot does not have.

    So the quotes are made European here, at a flat vol, and not by the model that is fitted.
    """
    if "rate" not in chain and "vol" not in chain:
        message = "early exercise lowers the rates that American options on futures imply"
        warnings.warn(message + "; give `rate`", stacklevel=4)
    chain.exercise = "european"
    if "vol" in chain:
        return
    _drop_in_the_money(chain, carry)
    premium = np.zeros_like(chain["price"])
    for own in chain.smiles():
        options = carry.options(chain, own)
        rate = -np.log(options.discount[0]) / options.expiry[0]
        future = Market(options.forward[0], rate, rate)
        vol = net_vols(chain["price"][own], options, future)
        premium[own] = chain["price"][own] - np.asarray(black_price(vol, *options))
    least = chain["bid"] if "bid" in chain else chain["price"]
    is_spent = least <= np.maximum(chain["side"] * (chain["forward"] - chain["strike"]), premium)
    for name in {"price", "bid", "ask"} & {*chain.columns}:
        chain.columns[name] = chain[name] - np.nan_to_num(premium)
    chain.drop("exercised", is_spent | np.isnan(premium))


def _terms(chain: Chain) -> tuple[Column, Column, Column, Bool[np.ndarray, " quotes"], Column]:
    is_call = chain["side"] > 0
    return chain["forward"], chain["strike"], chain["expiry"], is_call, chain["discount"]


def _out_of_the_money_side(chain: Chain) -> Column:
    return np.where(chain["strike"] >= chain["forward"], 1.0, -1.0)


def _price_vols(chain: Chain, carry: Carry) -> None:
    in_the_money = chain["side"] != _out_of_the_money_side(chain)
    _sort_and_drop_repeats(chain, ("expiry", "strike"), in_the_money)
    chain.columns["side"] = _out_of_the_money_side(chain)
    chain.columns["price"] = np.asarray(black_price(chain["vol"], *_terms(chain)), dtype=float)
    if chain.exercise == "american":
        chain.columns["premium"] = premium_at(chain["vol"], carry.options(chain), carry.market())
        chain.columns["price"] = chain["price"] + chain["premium"]


def _is_in_the_money(chain: Chain, carry: Carry) -> Bool[np.ndarray, " quotes"]:
    """Against the forward. But between that and spot, an American quote that is mostly exercise
    value gives way to the other side, which says more about vol."""
    side = _out_of_the_money_side(chain)
    if chain.exercise == "american":
        is_deep = side * (carry.spot - chain["strike"]) > _DEEP * chain["price"]
        terms = chain["expiry"] + 1j * chain["strike"]
        is_own = chain["side"] == side
        swapped = np.intersect1d(terms[is_own & is_deep], terms[~is_own])
        side = np.where(np.isin(terms, swapped), -side, side)
    return chain["side"] != side


def _drop_in_the_money(chain: Chain, carry: Carry) -> None:
    # An expiry quoted on one side only needs its in-the-money quotes to cover the smile.
    two_sided = np.intersect1d(*(chain["expiry"][chain["side"] == side] for side in (1, -1)))
    chain.drop("in_the_money", _is_in_the_money(chain, carry) & np.isin(chain["expiry"], two_sided))


def _invert_prices(chain: Chain, carry: Carry) -> None:
    _drop_in_the_money(chain, carry)
    if chain.exercise == "american":
        market = carry.market()
        chain.drop("exercised", is_exercised(chain, carry.options(chain), market))
        vol = chain.columns["vol"] = net_vols(chain["price"], carry.options(chain), market)
        chain.columns["premium"] = chain["price"] - np.asarray(black_price(vol, *_terms(chain)))
    else:
        chain.columns["vol"] = np.asarray(implied_vol(chain["price"], *_terms(chain)), dtype=float)
    chain.drop("arbitrage", ~(chain["vol"] > PLACEHOLDER_VOL))


def _drop_arbitrage(chain: Chain) -> None:
    scale, strike = chain["forward"] * chain["discount"], chain["strike"] / chain["forward"]
    call = (chain["price"] - chain.columns.get("premium", 0.0)) / scale
    call += np.where(chain["side"] > 0, 0.0, 1 - strike)
    if "bid" in chain:
        slack = (chain["ask"] - chain["bid"]) / 2 / scale
    else:
        deviation = chain["vol"] * np.sqrt(chain["expiry"])
        density = np.exp(-((deviation / 2 - np.log(strike) / deviation) ** 2) / 2)
        slack = VOL_SLACK * density * np.sqrt(chain["expiry"] / (2 * np.pi))
    age = np.nan_to_num(chain.columns.get("age", np.zeros_like(call)))
    marked = arbitrageable(chain["expiry"], strike, call - slack, call + slack, age)
    stale = marked & (age > STALE_DAYS)
    chain.drop("stale", stale)
    chain.drop("arbitrage", marked[~stale])


def clean(chain: Chain) -> Quotes:
    """Keep the quotes that a model can be asked to fit. This uses up `chain`."""
    _drop_unusable(chain)
    _warn_of_rival_quotes(chain)
    if from_prices := "vol" not in chain:
        spread = chain["ask"] - chain["bid"] if "bid" in chain else np.zeros_like(chain["price"])
        _sort_and_drop_repeats(chain, ("expiry", "strike", "side"), spread)
    pairs, style = matched_pairs(chain), chain.exercise
    carry = find_carry(chain, pairs)
    check_forwards_are_known(chain, carry, pairs)
    chain.columns["forward"], chain.columns["discount"] = carry.at(chain["expiry"])
    if from_prices:
        check_prices(chain, carry, pairs)
    if chain.on_futures and style == "american":
        _remove_premiums_on_futures(chain, carry)
    if from_prices:
        _invert_prices(chain, carry)
    else:
        _settle_strikes(chain, carry)
        _price_vols(chain, carry)
    _drop_arbitrage(chain)
    check_result(chain, carry, from_prices, bool(pairs))
    names = ("expiry", "strike", "price", "vol", "forward", "discount", "bid", "ask")
    arrays: dict[str, Any] = {name: chain.columns.get(name) for name in names}
    arrays["is_call"] = chain["side"] > 0
    return Quotes(
        **arrays,
        market=carry.market(),
        exercise=chain.exercise,
        dropped=dict(sorted(chain.dropped.items())),
        date=chain.date,
        time=chain.time,
        _reading=reading_of(chain, carry) | {"exercise": style},
    )
