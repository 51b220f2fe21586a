"""Vanillas and barriers against QuantLib, on the fastest of its grids that meets the error."""

import functools
import itertools

import jax
import numpy as np
import QuantLib as ql

import opjax as ox
from benchmarks.timing import row, timed

TODAY, DAYS = ql.Date(1, 1, 2024), ql.Actual365Fixed()
RATE, YIELD, VOL, HESTON = 0.05, 0.02, 0.2, (0.04, 1.5, 0.04, 0.5, -0.7)
MARKET = ox.Market(100.0, RATE, YIELD)
KNOCK_OUTS = {"down": 85.0, "up": 130.0}
PEER = "QuantLib finite differences"


def _process(is_heston=False):
    ql.Settings.instance().evaluationDate = TODAY
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    rates, yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, DAYS)) for x in (RATE, YIELD)
    )
    if is_heston:
        return ql.HestonModel(ql.HestonProcess(rates, yields, spot, *HESTON))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOL, DAYS))
    return ql.BlackScholesMertonProcess(spot, yields, rates, vol)


def _values(options, engine):
    for option in options:
        option.setPricingEngine(engine)
    return np.array([option.NPV() for option in options])


def _ladder(options, engine, grids, exact, tolerance):
    """The (error, seconds) of each family of grids, each refined until it meets `tolerance`.

    A grid that meets it only because two errors cancel does not count: the next must meet it too.
    """
    points, best = [], np.inf
    for family in grids:
        candidate = None
        for grid in family:
            timing = timed(lambda g=grid: _values(options, engine(*g)), repeats=0)
            error = np.abs(timing.result - exact).max()
            points.append((error, timing.best))
            if error <= tolerance and candidate is not None:
                break
            candidate = (grid, timing.best) if error <= tolerance else None
            if candidate is None and timing.best > best:
                break
        if candidate is not None:
            grid, seconds = candidate
            again = timed(lambda g=grid: _values(options, engine(*g)), repeats=int(seconds < 5))
            best = min(best, seconds, again.best)
    return best, sorted(points, key=lambda point: point[1])


def _refined(start, count, growth=1.3):
    return [tuple(round(n * growth**k) for n in start) for k in range(count)]


def _compared(job, price, exact, peer, tolerance, target):
    """`price(resolution)` at default settings, or at twice them if those miss `tolerance`.

    `peer` is QuantLib's options, its engine as a function of a grid, and the families of grids.
    """
    timings = [timed(price, resolution, repeats=15 // resolution) for resolution in (1, 2)]
    curve = [(np.abs(timing.result - exact).max(), timing.best) for timing in timings]
    seconds, points = _ladder(*peer, exact, tolerance)
    if seconds == np.inf:
        raise AssertionError(f"{job}: no grid of QuantLib's met the error; it reached {points[-1]}")
    more = {"curves": {"opjax": curve, PEER: points}}
    is_refined = int(curve[0][0] > tolerance)
    if is_refined:
        more["note"] = f"at resolution 2, as the default's error is {curve[0][0]:.0e}"
    target = f"{target}, error {tolerance:.0e}"
    return row(job, timings[is_refined], curve[is_refined][0], PEER, seconds, target, **more)


def _europeans():
    days, strikes = 73 * np.arange(1, 11), np.linspace(80, 120, 20)
    options = [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(TODAY + day))
        for day in days.tolist()
        for k in strikes
    ]
    process = _process()
    closed = timed(lambda: _values(options, ql.AnalyticEuropeanEngine(process)))

    @functools.partial(jax.jit, static_argnums=3)
    def smiles(model, market, expiries, resolution):
        def smile(expiry):
            call = ox.European("call", strikes, expiry)
            return ox.price(model, call, market, resolution=resolution)

        return jax.vmap(smile)(expiries).ravel()

    def engine(times, nodes):
        return ql.FdBlackScholesVanillaEngine(process, times, nodes, 0)

    grids = [_refined((60, 900), 6), _refined((140, 700), 6)]
    peer = options, engine, grids
    price = functools.partial(smiles, ox.BlackScholes(VOL), MARKET, days / 365)
    job = "200 Europeans on 10 expiries"
    result = _compared(job, price, closed.result, peer, 1e-4, "300x faster")
    return [result, {**result, "peer": "QuantLib closed form", **_specialized(closed)}]


def _specialized(timing):
    return {"peer_seconds": timing.best, "target": "none: a specialized peer", "curves": None}


def _put(exercise):
    return [ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), exercise)]


def _priced(model, contract):
    return lambda resolution: ox.price(model, contract, MARKET, resolution=resolution)


def _american():
    process, put = _process(), _put(ql.AmericanExercise(TODAY, TODAY + 365))
    schemes = ql.QdFpAmericanEngine
    exact = _values(put, schemes(process, schemes.highPrecisionScheme()))
    integral = timed(lambda: _values(put, schemes(process, schemes.accurateScheme())))

    def engine(times, nodes):
        return ql.FdBlackScholesVanillaEngine(process, times, nodes, 0)

    grids = [_refined((3000, nodes), 9) for nodes in (200, 400, 800)]
    peer = put, engine, grids
    price = _priced(ox.BlackScholes(VOL), ox.American("put", 100.0, 1.0))
    result = _compared("American put", price, exact, peer, 1e-4, "100x faster")
    return [result, {**result, "peer": "QuantLib integral equation", **_specialized(integral)}]


def _heston_smile():
    strikes, model = np.linspace(70, 130, 20), _process(is_heston=True)
    exercise = ql.EuropeanExercise(TODAY + 365)
    calls = [ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, k), exercise) for k in strikes]
    formula = timed(lambda: _values(calls, ql.AnalyticHestonEngine(model)))
    timing = timed(_priced(ox.Heston(*HESTON), ox.European("call", strikes, 1.0)), 1)
    error, target = np.abs(timing.result - formula.result).max(), "at most 2x slower, error 1e-04"
    yield row("Heston smile, 20 strikes", timing, error, "QuantLib formula", formula.best, target)


def _heston_american():
    model = _process(is_heston=True)
    price = _priced(ox.Heston(*HESTON), ox.American("put", 100.0, 1.0))

    def engine(*grid):
        return ql.FdHestonVanillaEngine(model, *grid, 0, ql.FdmSchemeDesc.ModifiedCraigSneyd())

    peer = _put(ql.AmericanExercise(TODAY, TODAY + 365)), engine, [_refined((250, 100, 80), 8)]
    # No closed form exists. QuantLib's own convergence to this value is the check on it.
    yield _compared("Heston American put", price, np.asarray(price(4)), peer, 1e-3, "10x faster")


def _heston_knock_outs():
    """All four against QuantLib's time for the down-and-out call, which is its best case."""
    call = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(TODAY + 365)
    options = [ql.BarrierOption(ql.Barrier.DownOut, KNOCK_OUTS["down"], 0.0, *call)]
    engine = functools.partial(ql.FdHestonBarrierEngine, _process(is_heston=True))
    peer = options, engine, [_refined((18, 60, 24), 8), _refined((30, 200, 25), 8)]
    seconds, target = None, "2x faster, error 1e-03"
    for (direction, barrier), kind in itertools.product(KNOCK_OUTS.items(), ("call", "put")):
        contract = ox.Barrier(ox.European(kind, 100.0, 1.0), barrier, direction, "out")
        price, job = _priced(ox.Heston(*HESTON), contract), f"Heston {direction}-and-out {kind}"
        exact = np.asarray(price(4))
        if seconds is None:
            result = _compared(job, price, exact, peer, 1e-3, "2x faster")
            seconds = result["peer_seconds"]
            yield result
        else:
            timing = timed(price, 1)
            error = abs(timing.result - exact)
            yield row(job, timing, error, "QuantLib's down-and-out call", seconds, target)


def run():
    for jobs in (_europeans, _american, _heston_smile, _heston_american, _heston_knock_outs):
        yield from jobs()
