"""A case for each model of spot, on a contract whose price under it can be had exactly."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.stats import gamma, ncx2

import opjax as ox
from tests.gaussian_hybrid import GaussianHybrid
from tests.independent import transforms as tr
from tests.independent.case import MARKET, ONE_FACTOR, TWO_FACTORS, Case, fields, market
from tests.independent.differences import one_factor, two_factor_put
from tests.independent.quadrature import panels
from tests.oracles import black_scholes

OPTION = MARKET | {"strike": 104.0, "expiry": 0.9}
HESTON = {"v0": 0.05, "kappa": 1.5, "theta": 0.07, "vol_of_vol": 0.5, "rho": -0.6}
NORMAL = {"jump_rate": 0.6, "jump_mean": -0.1, "jump_std": 0.14}
EXPONENTIAL = {"jump_rate": 1.0, "p_up": 0.35, "eta_up": 12.0, "eta_down": 8.0}
MERTON, KOU = {"vol": 0.18} | NORMAL, {"vol": 0.16} | EXPONENTIAL
NIG = {"alpha": 12.0, "beta": -5.0, "delta": 0.5}
SABR = {"alpha": 0.9, "beta": 0.7, "vol_of_vol": 0.45, "rho": -0.4}
SWITCHES = {"calm": 0.15, "wild": 0.32, "leave": 0.8, "back": 2.0}


def put_under(model, p):
    return model, ox.European("put", p.strike, p.expiry), market(p)


def put_case(kind, numbers, oracle, accuracy=ONE_FACTOR):
    return Case(
        OPTION | numbers, lambda p: put_under(kind(**fields(p, numbers)), p), oracle, 100, accuracy
    )


def levy_put(exponent):
    return lambda p: tr.put(p, lambda z: p.expiry * exponent(p, z))


def heston_put(jumps=lambda p, z: 0):
    return lambda p: tr.put(p, lambda z: tr.heston(p, z, p.expiry) + p.expiry * jumps(p, z))


def merton(p, z):
    return tr.brownian(p.vol, z) + tr.normal_jumps(p, z)


def kou(p, z):
    return tr.brownian(p.vol, z) + tr.exponential_jumps(p, z)


def cev_put(spot, strike, variance, beta):
    """Schroder's formula for a driftless spot, where `variance` is sigma squared times time."""
    start, end = (x ** (2 - 2 * beta) / ((1 - beta) ** 2 * variance) for x in (spot, strike))
    freedom = 1 / (1 - beta)
    return strike * ncx2.sf(start, freedom, end) - spot * ncx2.cdf(end, freedom + 2, start)


def drifting_cev_put(p):
    pace = 2 * (1 - p.beta) * (p.rate - p.dividend_yield)
    variance = p.sigma**2 * np.expm1(pace * p.expiry) / pace
    return np.exp(-p.rate * p.expiry) * cev_put(tr.forward(p), p.strike, variance, p.beta)


def switches(p):
    return [[-p.leave, p.leave], [p.back, -p.back]]


def switching_put(p, exponents):
    return tr.put(p, lambda z: tr.switching(exponents(z), p.leave, p.back, p.expiry))


def clocked_cev_put(p):
    """With equal clocks and no carry, a CEV price at a gamma time."""
    times, weights = panels(np.geomspace(0.01, 12, 20), 8)
    weights = weights * gamma.pdf(times, p.expiry / p.nu, scale=p.nu)
    variance = (p.vol * 100 ** (1 - p.beta)) ** 2 * times
    return weights @ cev_put(p.spot, p.strike, variance, p.beta)


KNOTS = np.array([75.0, 95.0, 130.0])


def surface_rows(p):
    return [[p.low_wing, p.early, 0.18], [0.28, p.late, p.high_wing]]


def surface_put(p):
    def vol(spots, time):
        row = surface_rows(p)[int(time > 0.4)]
        return np.exp(np.interp(np.log(spots), np.log(KNOTS), np.log(row)))

    def payoff(spots):
        return np.maximum(p.strike - spots, 0)

    terms = SimpleNamespace(**vars(p), expiry=1.0)
    return one_factor(terms, vol, payoff, p.strike / 5, p.strike * 5)


def skewed(xp):
    return lambda spot, time: 0.2 + 0.1 * xp.tanh(2 - spot / 50) + 0.05 * time


def two_sided_density(size):
    return 6 * jnp.exp(-12 * jnp.abs(size))


def own_jumps(p, z):
    same = SimpleNamespace(jump_rate=1.0, p_up=0.5, eta_up=12.0, eta_down=12.0)
    return tr.exponential_jumps(same, z)


LEVELS = np.array([80.0, 90.0, 100.0, 112.0, 125.0])


def chain_rates(p, xp):
    moves = p.up * np.eye(5, k=1) + p.down * np.eye(5, k=-1) + p.crash * np.eye(5, k=-3)
    return moves - xp.diag(moves.sum(axis=1))


def chain_bermudan(p):
    kernel = expm(p.expiry / 4 * (chain_rates(p, np) - p.rate * np.eye(5)))
    values = np.zeros(5)
    for _ in range(4):
        values = kernel @ np.maximum(values, p.strike - LEVELS)
    return values[2]


def heston_knock_out(p):
    """Without correlation or carry, reflection holds for every path of the variance."""
    whole = vars(p) | {"rho": 0.0, "rate": 0.0, "dividend_yield": 0.0}
    plain, mirrored = (
        tr.call(q, lambda z, q=q: tr.heston(q, z, p.expiry))
        for q in (SimpleNamespace(**whole | {"spot": s}) for s in (p.spot, p.barrier**2 / p.spot))
    )
    return plain - p.spot / p.barrier * mirrored


UNCORRELATED = {name: value for name, value in HESTON.items() if name != "rho"}
DRIFTLESS = {"spot": 100.0, "strike": 104.0, "expiry": 0.9}


def hybrid_call(p):
    own = p.vol, p.kappa, p.sigma, p.correlation
    exact = GaussianHybrid(*own, lambda time: np.exp(-p.rate * time), p.spot, p.dividend_yield)
    return exact.call(p.strike, p.expiry)


CASES = [
    put_case(
        ox.BlackScholes,
        {"vol": 0.22},
        lambda p: black_scholes(-1, p.spot, p.strike, p.expiry, p.vol, p.rate, p.dividend_yield),
    ),
    put_case(ox.CEV, {"sigma": 2.2, "beta": 0.5}, drifting_cev_put),
    put_case(ox.Merton, MERTON, levy_put(merton)),
    put_case(ox.Kou, KOU, levy_put(kou)),
    put_case(
        ox.VarianceGamma, {"sigma": 0.2, "nu": 0.2, "theta": -0.15}, levy_put(tr.variance_gamma)
    ),
    put_case(ox.CGMY, {"C": 0.4, "G": 6.0, "M": 12.0, "Y": 0.8}, levy_put(tr.cgmy)),
    put_case(ox.NIG, NIG, levy_put(tr.nig)),
    put_case(ox.Heston, HESTON, heston_put(), TWO_FACTORS),
    put_case(ox.Bates, HESTON | NORMAL, heston_put(tr.normal_jumps), TWO_FACTORS),
    put_case(ox.HestonKou, HESTON | EXPONENTIAL, heston_put(tr.exponential_jumps), TWO_FACTORS),
    Case(
        OPTION | HESTON,
        lambda p: put_under(
            ox.Composite(
                regimes=ox.SquareRootVariance(**fields(p, HESTON)),
                jumps=ox.LevyJumps(two_sided_density, 1 / 12),
            ),
            p,
        ),
        heston_put(own_jumps),
        accuracy=TWO_FACTORS,
    ),
    Case(
        OPTION | SWITCHES,
        lambda p: put_under(ox.RegimeSwitching([p.calm, p.wild], switches(p)), p),
        lambda p: switching_put(p, lambda z: [tr.brownian(p.calm, z), tr.brownian(p.wild, z)]),
    ),
    Case(
        OPTION | SWITCHES | {"nu_up": 0.04, "nu_down": 0.12},
        lambda p: put_under(
            ox.GammaRegimes(
                [p.calm, p.wild], [1.0, 1.0], [p.nu_up] * 2, [p.nu_down] * 2, switches(p), 100.0
            ),
            p,
        ),
        lambda p: switching_put(
            p, lambda z: [tr.spliced_gamma(v, p.nu_up, p.nu_down, z) for v in (p.calm, p.wild)]
        ),
        accuracy=TWO_FACTORS,
    ),
    Case(
        DRIFTLESS | {"strike": 88.0, "vol": 0.25, "beta": 0.5, "nu": 0.15},
        lambda p: (
            ox.GammaRegimes([p.vol], [p.beta], [p.nu], [p.nu], [[0.0]], 100.0),
            ox.European("put", p.strike, p.expiry),
            ox.Market(p.spot),
        ),
        clocked_cev_put,
    ),
    Case(
        MARKET | {"strike": 104.0, "low_wing": 0.3, "early": 0.21, "late": 0.24, "high_wing": 0.2},
        lambda p: (
            ox.LocalVol([0.4, 1.0], KNOTS, surface_rows(p)),
            ox.European("put", p.strike, 1.0),
            market(p),
        ),
        surface_put,
        precision=1e-6,
    ),
    Case(
        MARKET | {"lower": 78.0, "upper": 135.0, "expiry": 0.9},
        lambda p: (
            ox.Diffusion(skewed(jnp)),
            ox.Touch("no_touch", p.expiry, p.lower, p.upper),
            market(p),
        ),
        lambda p: one_factor(p, skewed(np), np.ones_like, p.lower, p.upper, is_killed=True),
        unit=1.0,
        precision=1e-6,
    ),
    Case(
        OPTION | SABR | {"strike": 88.0},
        lambda p: put_under(ox.SABR(**fields(p, SABR)), p),
        lambda p: two_factor_put(
            p,
            lambda spot, y: np.exp(y) * spot ** (p.beta - 1),
            lambda y: np.full_like(y, -(p.vol_of_vol**2) / 2),
            lambda y: np.full_like(y, p.vol_of_vol),
            *np.log(p.alpha) + np.array([0.0, -2.1, 2.1]),
        ),
        accuracy=TWO_FACTORS,
        precision=2e-6,
    ),
    Case(
        OPTION | HESTON | {"strike": 88.0, "vol_of_vol": 0.35, "sigma": 4.0, "beta": 0.7},
        lambda p: put_under(
            ox.StochasticLocalVol(**fields(p, HESTON), leverage=ox.CEV(p.sigma, p.beta)), p
        ),
        lambda p: two_factor_put(
            p,
            lambda spot, v: np.sqrt(v) * p.sigma * spot ** (p.beta - 1),
            lambda v: p.kappa * (p.theta - v),
            lambda v: p.vol_of_vol * np.sqrt(v),
            *(p.v0, 0.0, 0.5),
        ),
        accuracy=TWO_FACTORS,
        precision=2e-6,
    ),
    Case(
        {"rate": 0.04, "strike": 104.0, "expiry": 0.9, "up": 2.0, "down": 1.5, "crash": 0.3},
        lambda p: (
            ox.LatticeModel(chain_rates(p, jnp), LEVELS),
            ox.Bermudan("put", p.strike, p.expiry, 4),
            ox.Market(100.0, p.rate),
        ),
        chain_bermudan,
    ),
    Case(
        OPTION | {"expiry": 12.0, "vol": 0.2, "kappa": 0.08, "sigma": 0.012, "correlation": -0.4},
        lambda p: (
            ox.Hybrid(ox.BlackScholes(p.vol), ox.HullWhite(p.kappa, p.sigma), p.correlation),
            ox.European("call", p.strike, p.expiry),
            market(p),
        ),
        hybrid_call,
    ),
    Case(  # a barrier puts Heston's spot on a lattice, where a European uses frequencies
        DRIFTLESS | UNCORRELATED | {"barrier": 88.0},
        lambda p: (
            ox.Heston(**fields(p, UNCORRELATED), rho=0.0),
            ox.Barrier(ox.European("call", p.strike, p.expiry), p.barrier, "down", "out"),
            ox.Market(p.spot),
        ),
        heston_knock_out,
        accuracy=TWO_FACTORS,
    ),
]
