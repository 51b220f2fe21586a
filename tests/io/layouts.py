"""A random market with known vols, and a writer for each layout that users save it in."""

import datetime
import math
import random
import statistics
from typing import NamedTuple

import numpy as np

NORMAL = statistics.NormalDist()
STEPS = range(-3, 4)  # strikes, in steps from the money


class Option(NamedTuple):
    end: datetime.date
    years: float
    strike: float
    forward: float
    vol: float
    call: float
    put: float

    def price(self, kind):
        return self.call if kind == "C" else self.put


class World(NamedTuple):
    today: datetime.date
    spot: float
    rate: float
    paid: float
    options: list[Option]

    @property
    def ends(self):
        return sorted({option.end for option in self.options})

    def at(self, end):
        return [option for option in self.options if option.end == end]

    def both(self):
        return [(option, kind) for option in self.options for kind in "CP"]


class Saved(NamedTuple):
    """Rows of cells, the options that they need, and the expiry, strike and vol of each quote."""

    rows: list[list]
    options: dict
    truth: list[tuple[float, float, float]]


def black(forward, strike, years, vol, rate):
    deviation = vol * math.sqrt(years)
    d1 = math.log(forward / strike) / deviation + deviation / 2
    call = forward * NORMAL.cdf(d1) - strike * NORMAL.cdf(d1 - deviation)
    return tuple(math.exp(-rate * years) * value for value in (call, call - forward + strike))


def binomial(spot, strike, years, vol, rate, paid, sign, steps=400):
    """An American option, as the mean of two trees."""

    def tree(steps):
        dt = years / steps
        up = math.exp(vol * math.sqrt(dt))
        chance = (math.exp((rate - paid) * dt) - 1 / up) / (up - 1 / up)
        values = np.zeros(steps + 2)
        for step in range(steps, -1, -1):
            held = math.exp(-rate * dt) * (chance * values[1:] + (1 - chance) * values[:-1])
            values = np.maximum(held, sign * (spot * up ** np.arange(-step, step + 1, 2) - strike))
        return values[0]

    return (tree(steps) + tree(steps + 1)) / 2


def world(seed, american=False, curve=0.0, spot=None, paid=None, today=None):
    """`curve` is the slope of a curve of futures, which the options are then written on."""
    chooser = random.Random(seed)
    # Thursdays after the 21st: no third Friday, and no date whose day could be a month.
    first = datetime.date(chooser.randint(2019, 2025), chooser.randint(1, 12), 22)
    first += datetime.timedelta((3 - first.weekday()) % 7)
    today = today or first
    spot = spot or round(chooser.uniform(1500, 6000), 1)
    rate = round(chooser.uniform(0.03, 0.06), 4)
    paid = round(chooser.uniform(0.0, 0.02), 4) if paid is None else paid
    level, skew = chooser.uniform(0.15, 0.3), chooser.uniform(0.05, 0.2)
    step, options = 10 ** math.floor(math.log10(spot) - 2) * 5, []
    for weeks in (13, 26, 52):
        end = first + datetime.timedelta(weeks=weeks)
        years = (end - today).days / 365
        forward = round(spot * math.exp((curve or rate - paid) * years), 6)
        for place in STEPS:
            strike = round(step * (round(spot / step) + place * math.ceil(0.04 * spot / step)), 6)
            vol = round(level - skew * math.log(strike / spot), 4)
            prices = black(forward, strike, years, vol, rate)
            if american:
                terms = (forward, rate) if curve else (spot, paid)
                prices = [
                    binomial(terms[0], strike, years, vol, rate, terms[1], s) for s in (1, -1)
                ]
            options.append(Option(end, years, float(strike), forward, vol, *prices))
    return World(today, spot, rate, paid, options)


def spread(option, kind, unit=1.0):
    half = 2e-5 * option.forward
    return [round((option.price(kind) + side * half) / unit, 8) for side in (-1, 1)]


def stale(option, kind):
    return round(1.2 * option.price(kind), 2)


def occ(option, kind, root="SPXW"):
    return f"{root}{option.end:%y%m%d}{kind}{round(1000 * option.strike):08d}"


def saved(rows, options, **given):
    return Saved(rows, given, [(option.years, option.strike, option.vol) for option in options])


def long_table(w):
    rows = [[w.today, o.end, o.strike, k, *spread(o, k), w.spot] for o, k in w.both()]
    return saved([["date", "expiry", "strike", "type", "bid", "ask", "spot"], *rows], w.options)


def symbols_under_any_header(w):
    rows = [[occ(o, k), *spread(o, k)] for o, k in w.both()]
    return saved([["Security ID", "Bid", "Offer"], *rows], w.options, date=w.today)


def symbols_with_bars(w):
    rows = [
        [f"$SPX|{o.end:%Y%m%d}|{o.strike:.2f}W{k}", w.spot, o.strike, *spread(o, k), "unch"]
        for o, k in w.both()
    ]
    footer = [f"Downloaded from Barchart.com as of {w.today:%m-%d-%Y} 03:00pm CT"]
    return saved([["Symbol", "Price~", "Strike", "Bid", "Ask", "Change"], *rows, footer], w.options)


def strikes_times_1000(w):
    header = ["secid", "date", "exdate", "cp_flag", "strike_price", "best_bid", "best_offer"]
    rows = [[7, w.today, o.end, k, round(1000 * o.strike), *spread(o, k)] for o, k in w.both()]
    return saved([header, *rows], w.options, rate=w.rate)


def suffixed(w, suffix="eod"):
    header = ["underlying_symbol", "quote_date", "root", "expiration", "strike", "option_type"]
    header += ["close", *(f"{name}_{suffix}" for name in ("bid_size", "bid", "ask"))]
    rows = [
        ["^SPX", w.today, "SPXW", o.end, o.strike, k, stale(o, k), 5, *spread(o, k)]
        for o, k in w.both()
    ]
    return saved([header, *rows], w.options)


def suffixed_by_time(w):
    return suffixed(w, "1600")


def bracketed(w):
    names = ["QUOTE_DATE", "UNDERLYING_LAST", "EXPIRE_DATE", "C_LAST", "C_BID", "C_ASK", "STRIKE"]
    rows = [
        [w.today, w.spot, o.end, stale(o, "C"), *spread(o, "C"), o.strike, *spread(o, "P")]
        for o in w.options
    ]
    return saved([[f"[{name}]" for name in (*names, "P_BID", "P_ASK")], *rows], w.options)


def renamed_by_pandas(w):
    header = ["", "Expiration Date", "Calls", "Bid", "Ask", "Strike", "Puts", "Bid.1", "Ask.1"]
    rows = [
        [at, o.end, occ(o, "C"), *spread(o, "C"), o.strike, occ(o, "P"), *spread(o, "P")]
        for at, o in enumerate(w.options)
    ]
    return saved([header, *rows], w.options, date=w.today)


def merged_by_pandas(w):
    """Nothing but the prices says that the puts come first."""
    rows = [[o.end, o.strike, *spread(o, "P"), *spread(o, "C")] for o in w.options]
    header = ["expiry", "strike", "bid_x", "ask_x", "bid_y", "ask_y"]
    return saved([header, *rows], w.options, date=w.today)


def mirrored(w):
    own = w.at(w.ends[0])
    half = ["OI", "LTP", "BID QTY", "BID", "ASK"]
    rows = [
        ["", "-", stale(o, "C"), 50, *spread(o, "C"), o.strike, *spread(o, "P")[::-1], 50, "-", 9]
        for o in own
    ]
    rows = [["CALLS", "", "PUTS"], ["", *half, "STRIKE", *half[::-1]], *rows]
    return saved(rows, own, date=w.today, expiry=w.ends[0])


def repeated(w):
    own, half = w.at(w.ends[1]), ["Type", "Last", "Bid", "Ask"]
    rows = [
        ["Call", stale(o, "C"), *spread(o, "C"), o.strike, "Put", stale(o, "P"), *spread(o, "P")]
        for o in own
    ]
    return saved([[*half, "Strike", *half], *rows], own, date=w.today, expiry=w.ends[1])


def thinkorswim(w, root="SPX"):
    rows = [[f"Stock quote and option quote for {root} on {w.today:%m/%d/%y} 16:00:00"], []]
    rows += [["UNDERLYING"], ["LAST", "LX", "BID", "ASK"], [w.spot, "Q", "<empty>", "<empty>"], []]
    for end in w.ends:
        rows += [[f"{end:%d %b %y}  ({(end - w.today).days})  100 (Weeklys)".upper()]]
        rows += [["", "", "Last X", "BID", "BX", "ASK", "Strike", "BID", "BX", "ASK", "", ""]]
        for o in w.at(end):
            (bid, ask), (put_bid, put_ask) = spread(o, "C"), spread(o, "P")
            rows += [["", "", "<empty>", bid, "C", ask, o.strike, put_bid, "C", put_ask, "", ""]]
        rows += [[]]
    return saved(rows, w.options)


def blocks_by_expiry_and_side(w):
    rows = [["Date:", w.today]]
    for end in w.ends:
        for kind, title in (("C", "Calls"), ("P", "Puts")):
            rows += [[title, "Expiry", end], ["Strike", "Last", "Bid", "Ask"]]
            rows += [[o.strike, stale(o, kind), *spread(o, kind)] for o in w.at(end)]
    return saved(rows, w.options)


def futures(w, one_side=False):
    def contract(option):
        return f"CL{'FGHJKMNQUVXZ'[option.end.month - 1]}{option.end.year % 10}"

    rows = [
        [w.today, contract(o), o.end, o.strike, k, round(o.price(k), 6), o.forward]
        for o, k in w.both()
        if not one_side or (k == "C") == (o.strike >= o.forward)
    ]
    header = ["trade_date", "future", "expiry", "strike", "put_call", "settle", "underlying_price"]
    return saved([header, *rows], w.options, rate=w.rate)


def futures_out_of_the_money(w):
    return futures(w, one_side=True)


def coin(w):
    def name(option, kind):
        return f"ETH-{option.end.day}{option.end:%b%y}-{option.strike:g}-{kind}".upper()

    rows = [
        [name(o, k), *spread(o, k, o.forward * math.exp(-w.rate * o.years)), o.forward]
        for o, k in w.both()
    ]
    header = ["instrument_name", "bid_price", "ask_price", "underlying_price"]
    return saved([header, *rows], w.options, date=w.today, rate=w.rate)


def grid_by_strike(w):
    rows = [[own[0].strike, *(o.vol for o in own)] for own in zip(*map(w.at, w.ends), strict=True)]
    market = dict(date=w.today, spot=w.spot, rate=w.rate, dividend_yield=w.paid)
    return saved([["Strike", *w.ends], *rows], w.options, **market)


def grid_with_side_columns(w):
    strikes = [option.strike for option in w.at(w.ends[0])]
    rows = [["Tenor", "Exp Date", "ImpFwd", *(f"{100 * k / w.spot:.1f}%" for k in strikes)]]
    rows += [["", "", "", *strikes]]
    for tenor, end in zip(("3M", "6M", "1Y"), w.ends, strict=True):
        rows += [[tenor, end, w.at(end)[0].forward, *(round(100 * o.vol, 2) for o in w.at(end))]]
    return saved(rows, w.options, date=w.today, spot=w.spot, rate=w.rate)


def grid_with_side_rows(w):
    rows, options, truth = grid_with_side_columns(w)
    return Saved([list(column) for column in zip(*rows, strict=True)], options, truth)


def _by_delta(w):
    """For each tenor, five vols from the 10-delta put to the 10-delta call; and the truth."""
    smiles, truth = {}, []
    for tenor, years, end in zip(("3M", "6M", "1Y"), (0.25, 0.5, 1.0), w.ends, strict=True):
        vols = [w.at(end)[at].vol + bend for at, bend in enumerate((0.004, 0.001, 0, 0.001, 0.004))]
        smiles[tenor] = [round(100 * vol, 2) for vol in vols]
        forward = w.spot * math.exp((w.rate - w.paid) * years)
        for delta, vol in zip((-0.1, -0.25, 0, 0.25, 0.1), vols, strict=True):
            share = abs(delta) * math.exp(w.paid * years)
            d1 = math.copysign(1, delta) * NORMAL.inv_cdf(share) if delta else 0
            strike = forward * math.exp(vol**2 * years / 2 - d1 * vol * math.sqrt(years))
            truth.append((years, strike, vol))
    return smiles, dict(spot=w.spot, rate=w.rate, dividend_yield=w.paid), truth


def grid_by_delta(w):
    smiles, market, truth = _by_delta(w)
    rows = [[tenor, *vols] for tenor, vols in smiles.items()]
    return Saved(
        [["Tenor", "10D Put", "25DP", "ATM", "25C", "10 delta call"], *rows], market, truth
    )


def table_by_delta(w):
    smiles, market, truth = _by_delta(w)
    deltas = (-10, -25, "ATM", 25, 10)
    rows = [[t, *pair] for t, vols in smiles.items() for pair in zip(deltas, vols, strict=True)]
    return Saved([["Tenor", "Delta", "Implied Vol"], *rows], market, truth)


def reversals_and_butterflies(w):
    smiles, market, truth = _by_delta(w)
    rows = [["Tenor", "ATM", "25D RR", "25D BF", "RR10", "Fly 10"]]
    for tenor, (p10, p25, atm, c25, c10) in smiles.items():
        quotes = atm, c25 - p25, (c25 + p25) / 2 - atm, c10 - p10, (c10 + p10) / 2 - atm
        rows += [[tenor, *(round(quote, 4) for quote in quotes)]]
    return Saved(rows, market, truth)


ON_FUTURES = (futures, futures_out_of_the_money, coin)
LAYOUTS = (
    long_table,
    symbols_under_any_header,
    symbols_with_bars,
    strikes_times_1000,
    suffixed,
    suffixed_by_time,
    bracketed,
    renamed_by_pandas,
    merged_by_pandas,
    mirrored,
    repeated,
    thinkorswim,
    blocks_by_expiry_and_side,
    *ON_FUTURES,
    grid_by_strike,
    grid_with_side_columns,
    grid_with_side_rows,
    grid_by_delta,
    table_by_delta,
    reversals_and_butterflies,
)


def sample(layout, seed):
    return layout(world(seed, curve=-0.08 if layout in ON_FUTURES else 0.0))


def text_of(rows, delimiter=",", decimal=".", dates="%Y-%m-%d", case=str):
    def cell(value):
        if isinstance(value, datetime.date):
            text = value.strftime(dates)
        elif isinstance(value, float) or str(value).endswith("%"):
            text = str(value).replace(".", decimal)
        else:
            text = str(value)
        return case(f'"{text}"' if delimiter in text else text)

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)
