"""Random models and path-dependent contracts, with each payoff written out on simulated paths."""

import numpy as np

import opjax as ox
from tests.simulation import spot_paths

DATES = 48
EVERY = 4  # of those is a fixing of a monthly contract
PATHS = 200_000


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_model(name, rng):
    vol, flat = _log_uniform(rng, 0.12, 0.4), rng.uniform
    variance = vol**2, flat(0.5, 4), flat(0.02, 0.12), flat(0.3, 1.1), flat(-0.9, -0.2)
    jumps = _log_uniform(rng, 0.1, 2), flat(-0.2, 0), flat(0.05, 0.2)
    return {
        "Heston": lambda: ox.Heston(*variance),
        "Bates": lambda: ox.Bates(*variance, *jumps),
        "Merton": lambda: ox.Merton(vol, *jumps),
        "VarianceGamma": lambda: ox.VarianceGamma(vol, flat(0.05, 0.5), flat(-0.3, 0)),
        "SABR": lambda: ox.SABR(10 * vol, 0.5, flat(0.3, 0.9), flat(-0.7, 0)),
    }[name]()


def _own_paths(model, market, expiry, seed):
    """Variance gamma exactly, and SABR with exact vol and twelve steps of spot to a date."""
    rng, steps = np.random.default_rng(seed), DATES * (12 if isinstance(model, ox.SABR) else 1)
    p, dt = {name: float(value) for name, value in vars(model).items()}, expiry / steps
    growth = float(market.carry(dt))
    paid = np.asarray([] if market.dividends is None else market.dividends)
    paid = {round(time / dt): cash for time, cash in paid}
    spot, vol = np.full(PATHS, float(market.spot)), p.get("alpha")
    rows = [spot]
    for step in range(1, steps + 1):
        noise = rng.standard_normal(PATHS)
        if vol is None:
            clock = rng.gamma(dt / p["nu"], p["nu"], PATHS)
            drift = dt / p["nu"] * np.log1p(-p["nu"] * (p["theta"] + p["sigma"] ** 2 / 2))
            move = drift + p["theta"] * clock + p["sigma"] * np.sqrt(clock) * noise
        else:
            nu, rho = p["vol_of_vol"], p["rho"]
            later = vol * np.exp(nu * np.sqrt(dt) * rng.standard_normal(PATHS) - nu**2 * dt / 2)
            local, variance = spot ** (p["beta"] - 1), dt * (vol**2 + later**2) / 2
            move = rho * (later - vol) / nu + np.sqrt((1 - rho**2) * variance) * noise
            move, vol = np.minimum(local * move - local**2 * variance / 2, 5), later
        spot = np.maximum(spot * np.exp(move + growth) - paid.get(step, 0), 1e-9)
        if step % (steps // DATES) == 0:
            rows.append(spot)
    return np.array(rows)


def paths_of(model, market, expiry, seed):
    if isinstance(model, ox.VarianceGamma | ox.SABR):
        return _own_paths(model, market, expiry, seed)
    substeps = 24 if isinstance(model, ox.LocalVol) else 3 if hasattr(model, "v0") else 1
    with np.errstate(invalid="ignore"):  # a dividend above spot leaves nothing
        return np.nan_to_num(spot_paths(model, market, expiry, DATES, PATHS, substeps, seed))


def random_contracts(rng, market, expiry):
    """By name, a contract, its size, and its value today on paths of spot over today's."""
    spot, flat, count = float(market.spot), rng.uniform, DATES // EVERY
    discounts = np.asarray(market.discount(expiry * np.arange(1, count + 1) / count))[:, None]
    bond, strike, floor = discounts[-1], flat(0.9, 1.1), flat(-0.05, 0)
    cap, edge, variance = flat(0.02, 0.08), flat(0.8, 1.0), flat(0.02, 0.09)
    target, called, coupon, put = flat(0.1, 0.5), flat(0.95, 1.1), flat(0.7, 0.9), flat(0.55, 0.8)

    def monthly(s):
        return s[EVERY::EVERY]

    def squares(s):
        return np.log(s[1:] / s[:-1]) ** 2 / expiry

    def cliquet(s):
        returns = np.clip(monthly(s) / s[:-1:EVERY] - 1, floor, cap)
        return bond * np.maximum(returns.sum(0), 0)

    def autocallable(s):
        alive = np.cumprod(monthly(s) < called, axis=0)
        before = np.vstack([np.ones_like(alive[0]), alive[:-1]])
        flows = before * (0.01 * (monthly(s) >= coupon) + (monthly(s) >= called))
        return (discounts * flows).sum(0) + bond * alive[-1] * np.where(s[-1] >= put, 1, s[-1])

    def tarn(s):
        gains = np.maximum(monthly(s) - strike, 0)
        left = target - (np.cumsum(gains, 0) - gains)
        flows = np.minimum(gains, left) + np.minimum(monthly(s) - strike, 0)
        return spot * (discounts * flows * (left > 0)).sum(0)

    levels = spot * np.array([1, called, coupon, put])
    return {
        "asian": (
            ox.Asian("put", strike * spot, expiry=expiry, fixings=count),
            spot,
            lambda s: bond * spot * np.maximum(strike - monthly(s).mean(0), 0),
        ),
        "lookback": (
            ox.Lookback("put", strike * spot, expiry=expiry, monitoring=count),
            spot,
            lambda s: bond * spot * np.maximum(strike - s[::EVERY].min(0), 0),
        ),
        "cliquet": (ox.Cliquet(expiry, count, floor, cap, 0.0), 1, cliquet),
        "corridor": (
            ox.VarianceSwap(expiry, DATES, lower=edge * spot, upper=(edge + 0.3) * spot),
            1,
            lambda s: bond * (squares(s) * (s[:-1] > edge) * (s[:-1] < edge + 0.3)).sum(0),
        ),
        "variance put": (
            ox.VarianceOption("put", variance, expiry, DATES),
            1,
            lambda s: bond * np.maximum(variance - squares(s).sum(0), 0),
        ),
        "autocallable": (ox.Autocallable(expiry, count, *levels, 0.01), 1, autocallable),
        "tarn": (
            ox.TARN("call", strike * spot, expiry, count, target * spot, leverage=1.0),
            spot,
            tarn,
        ),
    }
