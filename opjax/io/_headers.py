"""What the header of a column of option quotes means. A vendor's new word is one more entry."""

import difflib
import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from opjax.errors import OpjaxError
from opjax.io._sheets import Cell, as_cell

ROLES = {
    "expiry": "expiry expiration expirationdate expirydate expdate exdate exp maturity "
    "maturitydate expiredate tenor term months weeks expirymonths maturitymonths expirydt "
    "expirdate expires expirations expiries xprydt matdt lasttradedateorcontractmonth",
    "years": "years yearfrac yearfraction t ttm tte tau timetomaturity timetoexpiry "
    "timetoexpiration expiryyears maturityyears",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays",
    "strike": "strike strikes strikeprice k exerciseprice moneyness strikepct strikepercent "
    "strikepr implstrike strkpx strkpric kf forwardmoneyness fwdmoneyness",
    "delta": "delta calldelta putdelta pillar",
    "kind": "kind optiontype opttype callput putcall cp cpflag right type side optiontyp pc optntp",
    "symbol": "contractsymbol optionsymbol occsymbol symbol contractname contract option",
    "bid": "bid bidprice bestbid",
    "ask": "ask askprice bestask offer bestoffer",
    "price": "price mid midprice mark optionprice premium settle settlement midpoint settlepr "
    "sttlmpric",
    "vol": "impliedvol impliedvolatility iv implvol implvolatility impvol ivol midiv midvol "
    "marketvol volatility sigma vol volpct ivpct volpercent impliedvolpct markiv",
    "last": "last lastprice lastsale close ltp lasttradedprice",
    "spot": "spot spotprice s0 s underlyingprice underlyinglast stockprice underlyingmid "
    "underlyingclose underlyingvalue underlyingpx activeunderlyingprice indexprice indexlevel "
    "underlyingsettle undprice undpx undlprice undrlygpric",
    "spot_bid": "underlyingbid",
    "spot_ask": "underlyingask",
    "forward": "forward forwardprice fwd f impfwd impliedforward impliedfwd outright atmfwd "
    "atmforward fwdlevel forwardlevel",
    "future": "future futures fut underlyingfuture futurescontract futurecontract futuressymbol "
    "futuresymbol futuressettle futuresettle futuresettlement futuressettlement futlast",
    "rate": "rate riskfreerate interestrate zerorate r riskfree domesticrate rd",
    "discount": "discount discountfactor discfactor df",
    "dividend_yield": "dividendyield divyield q yield foreignrate",
    "date": "date valuationdate valdate quotedate asof asofdate tradedate datadate",
    "last_trade": "lasttradedate lasttradetime",
    "underlying": "underlying underlyingsymbol ticker underlyingticker underlier stock "
    "stocksymbol actsymbol tckrsymb pair ccypair currencypair secid",
    "root": "root optionroot",
    "exercise": "exercisestyle exercisetype exercise style optionstyle exstyle extype ae "
    "american isamerican european iseuropean",
    "morning": "amsettlement amsettled ampm",
}
"""The headers of each role, best first, as `key` spells them."""

LEVELS = ("bid", "ask", "price", "vol", "last")
SIDED = ("symbol", *LEVELS)
TIMES = ("years", "expiry", "days")

_RANKS = {
    name: (role, rank) for role, names in ROLES.items() for rank, name in enumerate(names.split())
}
# Words that vendors put around a header without changing its role.
_PREFIX = re.compile(r"^(?:px|best|nbbo|option|opt|market|mkt|closing|eod)")
_SUFFIX = re.compile(r"(?:price|px|eod|close|usdt?|usdc|eur|gbp|chf|jpy|inr|btc|eth|\d{4})$")
_QUALIFIED = (*LEVELS, "strike", "spot", "spot_bid", "spot_ask", "forward", "future")
_SNAPSHOT = re.compile(r"(?:eod|(?:[01]\d|2[0-3])[0-5]\d)$")
_ANY_BID = re.compile(r"(?:close|last|final)?(bid|ask|offer)(?:quote|px|price|at|\d+|[ap]m|et)*")
_SECOND_BEST = 100  # added to a rank
_SIDE_FIRST = (re.compile(r"(call|put|c|p)s?(.+)"), re.compile(r"([cp])e(.+)"))
_SIDE_LAST = re.compile(r"(.+?)[\W_]*(call|put|(?<=[\W_])[cp]e?)s?[)\]]?")


class Meaning(NamedTuple):
    """`snapshot` is "eod" or a time such as "1545", where a vendor gives several a day."""

    role: str = ""
    rank: int = 0
    side: str = ""
    snapshot: str = ""


def spelling(header: Cell) -> str:
    """Lower case, without enclosing brackets or what a frame adds to a repeated or blank one."""
    text = re.sub(
        r"(?<=[^\d.])\.(?:\.\.)?\d{1,2}$|_[xy]$|_duplicated_\d+$|^unnamed: \d+$",
        "",
        str(header).lower(),
    )
    return found[1] if (found := re.fullmatch(r"[\[<]([^\[\]]*)[\]>]", text)) else text


def key(header: Cell) -> str:
    """Also without spaces, punctuation or a unit in brackets."""
    text = spelling(header)
    if found := re.search(r"[(\[] *(?:in )?(year|day)s? *[)\]]", text):
        return found[1] + "s"
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", text)


def _unqualified(name: str) -> Meaning:
    if name in _RANKS:
        return Meaning(*_RANKS[name])
    snapshot = found[0] if (found := _SNAPSHOT.search(name)) else ""
    for _ in range(3):
        for core in (name, _PREFIX.sub("", name)):
            role, rank = _RANKS.get(core, ("", 0))
            if role in _QUALIFIED and (len(core) > 2 or core == "iv"):
                return Meaning(role, rank + _SECOND_BEST, "", snapshot)
        name = _SUFFIX.sub("", name)
    found = _ANY_BID.fullmatch(name)
    return Meaning(_RANKS[found[1]][0], 2 * _SECOND_BEST, "", snapshot) if found else Meaning()


@functools.lru_cache(4096)
def meaning(header: Cell) -> Meaning:
    if len(text := spelling(header)) > 80 or re.search(
        r"\D: *[-+]?\d|(?:fwd|forward).*(?:pip|point|pts)", text
    ):
        return Meaning()
    if text == "price~":  # Barchart's name for the underlying's price
        return Meaning("spot", _SECOND_BEST)
    name = key(header)
    splits = [found.groups() for form in _SIDE_FIRST if (found := form.fullmatch(name))]
    if found := _SIDE_LAST.fullmatch(text):
        splits.insert(0, (found[2], key(found[1].rstrip("(["))))
    for side, rest in splits if name not in _RANKS or text.endswith((")", "]")) else ():
        if (sided := _unqualified(rest)).role in SIDED:
            return sided._replace(side="call" if side[0] == "c" else "put")
    return _unqualified(name)


def named_columns(mapping: Mapping[str, str] | None) -> dict[str, Meaning]:
    """The user's `columns`, by header in lower case."""
    if mapping is not None and not isinstance(mapping, Mapping):
        raise OpjaxError("`columns` must map roles to headers, as in {'strike': 'your header'}")
    known = {role: Meaning(role, -1) for role in ROLES}
    known |= {f"{s}_{role}": Meaning(role, -1, s) for s in ("call", "put") for role in SIDED}
    names = {}
    for role, header in (mapping or {}).items():
        if role not in known:
            close = difflib.get_close_matches(str(role), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the roles are {', '.join(ROLES)}"
            raise OpjaxError(f"`columns` maps a role to a header, and {role!r} is no role; {hint}")
        found = _SNAPSHOT.search(key(header))
        names[str(as_cell(header)).lower()] = known[role]._replace(
            snapshot=found[0] if found else ""
        )
    return names
