"""A lognormal spot under a Hull-White rate, by formulas and by exact paths. None of it is opjax."""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc

SCRAMBLES = 8


def integral(function, end):
    points, weights = np.polynomial.legendre.leggauss(48)
    return function(end * (points + 1) / 2) @ weights * end / 2


class Paths(NamedTuple):
    """Each is (dates, paths), and starts with today."""

    spots: np.ndarray
    discounts: np.ndarray
    states: np.ndarray


class GaussianHybrid(NamedTuple):
    """`bond` maps a time to today's discount."""

    vol: float
    kappa: float
    sigma: float
    correlation: float
    bond: object
    spot: float = 100.0
    dividend_yield: float = 0.02

    def duration(self, time):
        return -np.expm1(-self.kappa * time) / self.kappa if self.kappa else time

    def covariance(self, time):
        """That of the noise in the state, in its integral and in log spot, over `time`."""

        def products(age):
            decay, duration = np.exp(-self.kappa * age), self.duration(age)
            loads = np.stack([self.sigma * decay, self.sigma * duration, self.vol + 0 * age])
            return loads[:, None] * loads[None]

        ties = np.ones((3, 3))
        ties[2, :2] = ties[:2, 2] = self.correlation
        return ties * integral(products, time)

    def later_bond(self, time, lag, state):
        before, after, own = (self.covariance(t)[1, 1] for t in (time, time + lag, lag))
        exponent = (own + before - after) / 2 - self.duration(lag) * state
        return self.bond(time + lag) / self.bond(time) * np.exp(exponent)

    def call(self, strike, life, spot=None, bond=None):
        """Black's formula under the forward measure, from today or from a later spot and bond."""
        spot, bond = (self.spot, self.bond(life)) if spot is None else (spot, bond)
        deviation = np.sqrt(self.covariance(life)[1:, 1:].sum())
        share = spot * np.exp(-self.dividend_yield * life)
        high = np.log(share / bond / strike) / deviation + deviation / 2
        return share * norm.cdf(high) - strike * bond * norm.cdf(high - deviation)

    def paths(self, dates, power=14):
        """`SCRAMBLES` sets of 2^`power` Sobol points, one after another."""
        engines = (qmc.Sobol(3 * len(dates), seed=seed) for seed in range(SCRAMBLES))
        points = np.vstack([engine.random_base2(power) for engine in engines])
        normals = norm.ppf(points + 2.0**-31).T.reshape(len(dates), 3, -1)
        state = total = noise = np.zeros(len(points))
        found = [(state + self.spot, state + 1, state)]
        for date, step, draws in zip(dates, np.diff(dates, prepend=0), normals, strict=True):
            moves = np.linalg.cholesky(self.covariance(step)[::-1, ::-1])[::-1] @ draws
            total, noise = total + self.duration(step) * state + moves[1], noise + moves[2]
            state = np.exp(-self.kappa * step) * state + moves[0]
            discount = self.bond(date) * np.exp(-total - self.covariance(date)[1, 1] / 2)
            share = self.spot * np.exp(noise - (self.dividend_yield + self.vol**2 / 2) * date)
            found.append((share / discount, discount, state))
        return Paths(*map(np.array, zip(*found, strict=True)))


def mean_and_noise(samples):
    means = samples.reshape(SCRAMBLES, -1).mean(axis=1)
    return means.mean(), means.std(ddof=1) / SCRAMBLES**0.5
