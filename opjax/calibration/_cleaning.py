"""From a raw chain to `Quotes`, counting every quote that is left out."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from opjax.black import black_price, implied_vol
from opjax.calibration._arbitrage import arbitrageable
from opjax.calibration._carry import Carry, find_carry
from opjax.calibration._chain import Chain, Column
from opjax.calibration._early_exercise import is_exercised, net_vols, premium_at
from opjax.calibration.quotes import Quotes
from opjax.errors import LimitError

MAX_EXPIRIES = 1_000
MAX_QUOTES_PER_EXPIRY = 5_000
STALE_DAYS = 5
# Quotes without a spread count as arbitrage only if moving each by this much vol cannot mend it.
VOL_SLACK = 0.01
# Vendors write 0, 1e-5 or the like where their own inversion failed.
PLACEHOLDER_VOL = 1e-4
_DEEP = 0.5  # the share of a price that is exercise value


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
    counts = np.unique(chain["expiry"], return_counts=True)[1]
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


def _invert_prices(chain: Chain, carry: Carry) -> None:
    # An expiry quoted on one side only needs its in-the-money quotes to cover the smile.
    two_sided = np.intersect1d(*(chain["expiry"][chain["side"] == side] for side in (1, -1)))
    chain.drop("in_the_money", _is_in_the_money(chain, carry) & np.isin(chain["expiry"], two_sided))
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
    if "vol" not in chain:
        spread = chain["ask"] - chain["bid"] if "bid" in chain else np.zeros_like(chain["price"])
        _sort_and_drop_repeats(chain, ("expiry", "strike", "side"), spread)
    carry = find_carry(chain)
    chain.columns["forward"], chain.columns["discount"] = carry.at(chain["expiry"])
    if "vol" in chain:
        _price_vols(chain, carry)
    else:
        _invert_prices(chain, carry)
    _drop_arbitrage(chain)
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
    )
