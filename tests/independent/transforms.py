"""Prices from moment functions: log E exp(zX) for the log X of spot over its forward."""

import numpy as np
from scipy.linalg import expm
from scipy.special import comb, gamma

from tests.independent.quadrature import panels

WAVES, WEIGHTS = panels(np.append(0, np.geomspace(0.25, 400, 60)), 16)


def compensated(exponent):
    return lambda p, z: exponent(p, z) - z * exponent(p, 1.0)


def brownian(vol, z):
    return vol**2 * z * (z - 1) / 2


@compensated
def normal_jumps(p, z):
    return p.jump_rate * np.expm1(p.jump_mean * z + (p.jump_std * z) ** 2 / 2)


@compensated
def exponential_jumps(p, z):
    return p.jump_rate * z * (p.p_up / (p.eta_up - z) - (1 - p.p_up) / (p.eta_down + z))


@compensated
def variance_gamma(p, z):
    return -np.log(1 - p.nu * z * (p.theta + p.sigma**2 * z / 2)) / p.nu


@compensated
def cgmy(p, z):
    return p.C * gamma(-p.Y) * ((p.M - z) ** p.Y - p.M**p.Y + (p.G + z) ** p.Y - p.G**p.Y)


@compensated
def nig(p, z):
    return p.delta * (np.sqrt(p.alpha**2 - p.beta**2) - np.sqrt(p.alpha**2 - (p.beta + z) ** 2))


def spliced_gamma(vol, nu_up, nu_down, z):
    """The rises of one driftless lognormal on a gamma clock, and the falls of another."""

    def side(nu, sign, z):
        decay = np.sqrt(0.25 + 2 / (nu * vol**2)) + sign / 2
        return -np.log(1 - sign * z / decay) / nu

    return sum(side(nu, s, z) - z * side(nu, s, 1.0) for nu, s in ((nu_up, 1), (nu_down, -1)))


def heston_parts(p, z, time):
    """The constant, and the coefficient of today's variance."""
    pull = p.kappa - p.rho * p.vol_of_vol * z
    root = np.sqrt(pull**2 - p.vol_of_vol**2 * z * (z - 1))
    grown = -np.expm1(-root * time) / root
    bend = 1 + (pull - root) * grown / 2
    constant = p.kappa * p.theta * ((pull - root) * time - 2 * np.log(bend)) / p.vol_of_vol**2
    return constant, z * (z - 1) * grown / (2 * bend)


def heston(p, z, time):
    constant, slope = heston_parts(p, z, time)
    return constant + slope * p.v0


def heston_from(p, z, start, time):
    """For the `time` after `start`, with spot at `start` as the numeraire."""
    constant, slope = heston_parts(p, z, time)
    pull = p.kappa - p.rho * p.vol_of_vol
    spread = 1 - slope * p.vol_of_vol**2 * -np.expm1(-pull * start) / (2 * pull)
    mixing = -2 * p.kappa * p.theta / p.vol_of_vol**2 * np.log(spread)
    return constant + mixing + slope * p.v0 * np.exp(-pull * start) / spread


def switching(exponents, leave, back, time):
    """Two regimes with these yearly exponents, from the first."""
    rates = np.array([[-leave, leave], [back, -back]])
    diagonal = np.stack(exponents, axis=-1)[..., None] * np.eye(2)
    return np.log(expm(time * (rates + diagonal))[:, 0].sum(axis=-1) + 1e-300)


def _inverse(moments, level, payoff):
    z = 0.5 + 1j * WAVES
    return WEIGHTS @ (np.exp(moments(z) - z * np.log(level)) * payoff(z)).real / np.pi


def mean_minimum(moments, level):
    """E min(exp X, level), along the line of real part one half."""
    return level * _inverse(moments, level, lambda z: 1 / (z * (1 - z)))


def chance_above(moments, level):
    return _inverse(moments, level, lambda z: 1 / z)


def forward(p):
    return p.spot * np.exp((p.rate - p.dividend_yield) * p.expiry)


def put(p, moments):
    lesser = forward(p) * mean_minimum(moments, p.strike / forward(p))
    return np.exp(-p.rate * p.expiry) * (p.strike - lesser)


def call(p, moments):
    return put(p, moments) + np.exp(-p.rate * p.expiry) * (forward(p) - p.strike)


def second_derivative(function, at):
    """By Cauchy's integral, which has no round-off to speak of."""
    circle = 0.25 * np.exp(2j * np.pi * np.arange(32) / 32)
    return 2 * np.mean(function(at + circle) / circle**2).real


def from_laplace(transform, time):
    """Abate and Whitt's Euler summation, which is good to about 1e-9."""
    k = np.arange(46)
    terms = (-1.0) ** k * [transform((10 + 1j * np.pi * n) / time).real for n in k]
    sums = np.cumsum(terms) - terms[0] / 2
    return np.exp(10) / time * (comb(15, k[:16]) @ sums[30:]) / 2**15
