"""A co-terminal strip of swaptions and the Bermudan on it, against QuantLib's Gsr."""

from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import opjax as ox
from benchmarks.timing import row, timed

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"
TODAY, DAYS, CALENDAR = ql.Date(15, 1, 2024), ql.SimpleDayCounter(), ql.NullCalendar()
END, KAPPA, STRIKE, TOLERANCE = 10, 0.03, 0.04, 2e-5
YEAR = ql.Period("1Y")


class Peer:
    """QuantLib on the same discount factors, with dates that are whole years from today."""

    def __init__(self, market, end=END):
        ql.Settings.instance().evaluationDate = TODAY
        self.dates = [TODAY + ql.Period(years, ql.Years) for years in range(end + 1)]
        discounts = np.asarray(market.discount(np.arange(end + 1.0))).tolist()
        self.curve = ql.YieldTermStructureHandle(ql.DiscountCurve(self.dates, discounts, DAYS))
        self.curve.enableExtrapolation()
        terms = ql.EURCurrency(), CALENDAR, ql.Unadjusted, False, DAYS, self.curve
        self.index = ql.IborIndex("yearly", YEAR, 0, *terms)

    def model(self, kappa, sigmas):
        """A sigma for each year."""
        kappas, vols = ([ql.QuoteHandle(ql.SimpleQuote(x)) for x in xs] for xs in ([kappa], sigmas))
        return ql.Gsr(self.curve, self.dates[1 : len(vols)], vols, kappas, len(self.dates) - 1.0)

    def bermudan(self, kappa, sigmas, strike, points):
        dates = ql.Schedule(self.dates[1:])
        swap = ql.VanillaSwap(ql.Swap.Payer, 1.0, dates, strike, DAYS, dates, self.index, 0.0, DAYS)
        option = ql.Swaption(swap, ql.BermudanExercise(self.dates[1:-1]))
        option.setPricingEngine(ql.Gaussian1dSwaptionEngine(self.model(kappa, sigmas), points, 7.0))
        return option.NPV()

    def fitted(self, kappa, vols, points):
        model, helpers = self.model(kappa, [0.01] * len(vols)), []
        for start, vol in zip(self.dates[1:], vols, strict=False):
            quote = ql.QuoteHandle(ql.SimpleQuote(vol))
            terms = self.index, YEAR, DAYS, DAYS, self.curve
            helpers.append(ql.SwaptionHelper(start, self.dates[-1], quote, *terms))
            helpers[-1].setPricingEngine(ql.Gaussian1dSwaptionEngine(model, points, 7.0))
        criteria = ql.EndCriteria(1000, 10, 1e-8, 1e-8, 1e-8)
        model.calibrateVolatilitiesIterative(helpers, ql.LevenbergMarquardt(), criteria)
        return list(model.volatility())


def _normal_vol_miss(model, strip):
    """The largest, of prices one by one. At the money a price is linear in its normal vol."""
    misses = []
    for swaption, vol in zip(strip.contracts, strip.values.tolist(), strict=True):
        expiry, rate = swaption.exercise_dates.spec()[0], float(swaption.strike)
        annuity = float(strip.market.discount(swaption.payment_dates).sum())
        quoted = ql.blackFormula(ql.Option.Call, rate, rate, vol * expiry**0.5, annuity)
        miss = float(ox.price(model, swaption, strip.market)) - quoted
        misses.append(abs(miss) / annuity * np.sqrt(2 * np.pi / expiry))
    return max(misses)


def _rows():
    curve = ox.read_curve(MARKET / "cdx_ig_nine_days_ois_rates.csv", date="2024-11-19")
    matrix = MARKET / "eur_swaption_atm_vols_2012-11-14.csv"
    strip = ox.read_swaptions(matrix, curve, coterminal=END, vol_type="lognormal")
    years, peer = np.arange(1.0, END), Peer(strip.market)
    timing = timed(
        lambda: ox.calibrate(ox.HullWhite, strip, fixed={"kappa": KAPPA, "times": years}), repeats=2
    )
    fit = timing.result
    for points in (64, 128, 256, 512, 1024):  # the fewest on which the peer meets the target
        theirs = timed(peer.fitted, KAPPA, strip.values.tolist(), points, repeats=1)
        if _normal_vol_miss(ox.HullWhite(KAPPA, theirs.result, years), strip) <= 1e-6:
            break
    yield row(
        "10-year co-terminal strip, fit",
        timing,
        _normal_vol_miss(fit.model, strip),
        f"QuantLib Gsr, {points} points",
        theirs.best,
        "within 1e-6 of normal vol",
    )

    bermudan = ox.Swaption("payer", STRIKE, years, years + 1, 1.0)
    timing = timed(ox.price, fit.model, bermudan, fit.market)
    terms = KAPPA, fit.model.sigma.tolist(), STRIKE
    finest = peer.bermudan(*terms, 1024)
    # The peer is timed on the fewest points that meet the tolerance, as the next do too.
    grids = 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256
    meets = [abs(peer.bermudan(*terms, points) - finest) <= TOLERANCE for points in grids]
    points = next(n for at, n in enumerate(grids) if all(meets[at : at + 2]))
    yield row(
        "Bermudan swaption on that strip",
        timing,
        abs(float(timing.result) - finest),
        f"QuantLib Gsr, {points} points",
        timed(peer.bermudan, *terms, points).best,
        "faster; within 2e-5 of Gsr on 1,024 points",
    )


def run() -> list[dict]:
    if not MARKET.is_dir():
        return []
    with jax.enable_x64(True):
        return list(_rows())
