"""A case for each short-rate model, and for each contract on rates."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import ncx2, norm

import opjax as ox
from tests.independent.case import Case, fields
from tests.independent.differences import extrapolated
from tests.independent.quadrature import (
    present_value,
    vasicek,
    vasicek_bond,
    vasicek_rate,
    with_decision,
)

VASICEK = {"r0": 0.03, "kappa": 0.4, "theta": 0.045, "sigma": 0.015}
CIR = VASICEK | {"sigma": 0.09}
BESSEL = {"r0": 0.03, "drift": 0.006, "sigma": 0.07}
JACOBI = VASICEK | {"sigma": 0.25, "ceiling": 0.2}
OPTION = 0.1  # an option on rates is held to a tenth of the tolerance of a bond
CASES = []


def case(kind, own, terms, contract, **settings):
    """Adds the decorated oracle, for the model `kind` with the fields `own`."""

    def trade(p):
        return kind(**fields(p, own)), contract(p), ox.Market(rate=getattr(p, "rate", 0.0))

    return lambda oracle: CASES.append(Case(own | terms, trade, oracle, **settings))


def square_root_put(p, inflow, kappa, strike, expiry, maturity):
    """On a zero bond under dr = (inflow - kappa r) dt + sigma sqrt(r) dW, by Cox et al. (1985)."""
    root = np.sqrt(kappa**2 + 2 * p.sigma**2)

    def bond(time):
        below = 2 * root + (kappa + root) * np.expm1(root * time)
        level = (2 * root * np.exp((kappa + root) * time / 2) / below) ** (2 * inflow / p.sigma**2)
        return level, 2 * np.expm1(root * time) / below

    level, slope = bond(maturity - expiry)
    near = 2 * root / (p.sigma**2 * np.expm1(root * expiry))

    def paid_if_exercised(time, tilt):
        scale = near + (kappa + root) / p.sigma**2 + tilt
        centre = 2 * near**2 * p.r0 * np.exp(root * expiry) / scale
        chance = ncx2.sf(
            2 * scale * np.log(level / strike) / slope, 4 * inflow / p.sigma**2, centre
        )
        return chance * bond(time)[0] * np.exp(-bond(time)[1] * p.r0)

    return strike * paid_if_exercised(expiry, 0) - paid_if_exercised(maturity, slope)


def bond_put(p):
    return ox.BondOption("put", p.strike, p.expiry, p.maturity)


BOND_PUT = {"strike": 0.93, "expiry": 1.0, "maturity": 3.0}


@case(ox.CIR, CIR, BOND_PUT, bond_put, unit=OPTION)
def cir_bond_option(p):
    return square_root_put(p, p.kappa * p.theta, p.kappa, p.strike, p.expiry, p.maturity)


@case(
    ox.Bessel,
    BESSEL,
    {"strike": 0.035},
    lambda p: ox.CapFloor("cap", p.strike, [1.0, 1.5, 2.0]),
    unit=OPTION,
)
def bessel_cap(p):
    owed = 1 + p.strike / 2
    return sum(owed * square_root_put(p, p.drift, 0, 1 / owed, t, t + 0.5) for t in (1.0, 1.5))


@case(ox.Jacobi, JACOBI, {"maturity": 5.0}, lambda p: ox.ZeroBond(p.maturity), unit=1)
def jacobi_bond(p):
    """The bond is a power series in the rate, on whose coefficients the generator is banded."""
    n = np.arange(25.0)
    bend = p.sigma**2 * n * (n - 1) / 2
    lowering = n * p.kappa * p.theta + bend * p.ceiling
    generator = np.diag(lowering[1:], 1) - np.diag(n * p.kappa + bend) - np.eye(n.size, k=-1)
    return expm(p.maturity * generator)[:, 0] @ p.r0**n


@case(
    ox.HullWhite,
    {"kappa": 0.1, "sigma": 0.01},
    {"rate": 0.03, "strike": 0.032, "expiry": 2.0},
    lambda p: ox.Swaption("payer", p.strike, [p.expiry], [3.0, 4.0, 5.0], 1.0),
    unit=OPTION,
)
def hull_white_swaption(p):
    """Under the expiry's measure, each bond is lognormal in one score."""
    waits = np.array([3.0, 4.0, 5.0]) - p.expiry
    deviation = p.sigma * np.sqrt(-np.expm1(-2 * p.kappa * p.expiry) / (2 * p.kappa))
    spreads = deviation * -np.expm1(-p.kappa * waits) / p.kappa
    flows = (p.strike + np.array([0, 0, 1])) * np.exp(-p.rate * waits)
    edge = brentq(lambda z: flows @ np.exp(-spreads * (z + spreads / 2)) - 1, -9, 9, xtol=1e-14)
    return np.exp(-p.rate * p.expiry) * (norm.sf(edge) - flows @ norm.sf(edge + spreads))


@case(
    ox.BlackKarasinski,
    {"kappa": 0.15, "sigma": 0.3},
    {"rate": 0.035, "strike": 0.93},
    lambda p: ox.BondOption("put", p.strike, 1.0, 3.0),
    unit=OPTION,
    precision=1e-7,
)
def black_karasinski_bond_option(p):
    """The log rate moves by its exact kernel, between half steps of fitted discount."""
    states = np.linspace(-3.5, 3.5, 281)

    def price(fineness):
        steps = 20 * fineness
        fade = np.exp(-p.kappa / steps)
        deviation = p.sigma * np.sqrt((1 - fade**2) / (2 * p.kappa))
        kernel = norm.pdf(states, fade * states[:, None], deviation) * (states[1] - states[0])

        def half(level):
            return np.exp(-level * np.exp(states) / (2 * steps))

        prices, halves = [1.0 * (np.abs(states) < 1e-9)], []
        for done in range(1, 3 * steps + 1):

            def miss(level, done=done):
                bond = (prices[-1] * half(level)) @ kernel @ half(level)
                return bond - np.exp(-p.rate * done / steps)

            halves.append(half(brentq(miss, 0, 1, xtol=1e-15)))
            prices.append((prices[-1] * halves[-1]) @ kernel * halves[-1])
        bond = np.ones(states.size)
        for discount in halves[: steps - 1 : -1]:
            bond = discount * (kernel @ (discount * bond))
        edge = CubicSpline(states, bond).solve(p.strike, extrapolate=False)[-1]
        gains = CubicSpline(states, prices[steps] * (p.strike - bond))
        return gains.integrate(edge, states[-1]) / (states[1] - states[0])

    return extrapolated(price)


def simple_rate(p, rate):
    return 1 / vasicek_bond(p, rate, 1.0) - 1


@case(
    ox.Vasicek,
    VASICEK,
    {"coupon": 0.04, "call": 1.005},
    lambda p: ox.CallableBond(3.0, p.coupon, 3, [1.0, 2.0], p.call),
    unit=1,
    precision=1e-7,
)
def callable_bond(p):
    def on_call_date(held):
        return p.coupon + np.minimum(held, p.call)

    return with_decision(
        vasicek(p, 1.0),
        p.r0,
        lambda first: [p.call],
        lambda held, call: on_call_date(held),
        lambda first, second: on_call_date((1 + p.coupon) * vasicek_bond(p, second, 1.0)),
        lambda first: [vasicek_rate(p, (1 + p.coupon) / p.call - 1, 1.0)],
    )


@case(
    ox.Vasicek,
    VASICEK,
    {"first": 0.02, "spread": 0.03},
    lambda p: ox.Snowball(3.0, 3, p.first, p.spread, first_call=0.5),
    unit=1,
    precision=1e-7,
)
def snowball(p):
    def following(coupon, rate):
        return np.maximum(coupon + p.spread - simple_rate(p, rate), 0)

    def second_date(first, second):
        coupon = following(p.first, first)
        held = (1 + following(coupon, second)) * vasicek_bond(p, second, 1.0)
        return coupon + np.minimum(held, 1)

    def breaks(first):  # where the last coupon is 0, and where it equals the simple rate
        top = following(p.first, first) + p.spread
        return [vasicek_rate(p, top, 1.0), vasicek_rate(p, top / 2, 1.0)]

    def first_date(held, par):
        return p.first + np.minimum(held, par)

    motion, floor = vasicek(p, 1.0), [vasicek_rate(p, p.first + p.spread, 1.0)]
    return with_decision(motion, p.r0, lambda first: [1.0], first_date, second_date, breaks, floor)


@case(
    ox.Vasicek,
    VASICEK,
    {"first": 0.04, "strike": 0.06, "target": 0.075},
    lambda p: ox.RateTARN(3.0, 3, p.first, p.strike, p.target),
    unit=1,
    wobbles={"target": 0.04, "first": 0.003},  # both move what is left of the target
)
def rate_tarn(p):
    def coupons(rates):
        return np.maximum(p.strike - simple_rate(p, rates), 0)

    def left(path):
        return p.target - p.first - coupons(path[1:]).sum(axis=0)

    def fixed(path):
        """What the rate on the last date fixes, which is paid a year later."""
        coupon, room = coupons(path[-1]), left(path[:-1])
        paid = np.minimum(coupon, room) + ((coupon >= room) | (len(path) == 3))
        return (room > 0) * paid * vasicek_bond(p, path[-1], 1.0)

    def breaks(path):
        return [vasicek_rate(p, p.strike - gap, 1.0) for gap in (0.0, left(path))]

    later = present_value(vasicek(p, 1.0), p.r0, 2, fixed, breaks)
    return p.first * vasicek_bond(p, p.r0, 1.0) + later
