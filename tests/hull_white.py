"""Hull-White with a piecewise sigma, in Hagan's driftless form. It shares no code with opjax."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm


class Gaussian(NamedTuple):
    kappa: float
    sigma: list
    times: list
    discount: object

    def variance(self, time):
        edges = np.minimum([0, *self.times[:-1], np.inf], time)
        pieces = zip(self.sigma, edges[:-1], edges[1:], strict=True)
        return sum(s**2 * quad(lambda u: np.exp(2 * self.kappa * u), a, b)[0] for s, a, b in pieces)

    def loading(self, time):
        return quad(lambda u: np.exp(-self.kappa * u), 0, time)[0]

    def swap(self, start, payments, strike):
        """The dates and today's values of a payer swap's flows."""
        dates = np.array([start, *(date for date in payments if date > start)])
        flows = np.append(1, -strike * np.diff(dates)) - (dates == dates[-1])
        return dates, flows * self.discount(dates)

    def european(self, expiry, payments, strike, side=1):
        dates, flows = self.swap(expiry, payments, strike)
        loadings = np.array([self.loading(date) for date in dates])
        spreads = (loadings - loadings[0]) * self.variance(expiry) ** 0.5
        edge = brentq(lambda z: flows @ np.exp(-spreads * (z + spreads / 2)), -40, 400, xtol=1e-14)
        return side * flows @ norm.cdf(-side * (edge + spreads))

    def normal_vol(self, expiry, payments):
        """At the money."""
        dates = np.array([expiry, *payments])
        bonds = self.discount(dates)
        annuity = np.diff(dates) @ bonds[1:]
        price = self.european(expiry, payments, (bonds[0] - bonds[-1]) / annuity)
        return price / annuity * np.sqrt(2 * np.pi / expiry)

    def bermudan(self, exercises, payments, strike, side=1, points=1501):
        middle, later = self.loading(exercises[-1]), None
        for time in [*exercises[::-1], 0.0]:
            variance = self.variance(time)
            reach = 8 * variance**0.5 + variance * max(middle, self.loading(payments[-1]) - middle)
            states = np.linspace(-reach, reach, points if time else 1)
            held = np.zeros(states.size)
            if later:
                weights = np.exp(-((later[0] - states[:, None]) ** 2) / (2 * (later[2] - variance)))
                held = weights @ later[1] / weights.sum(axis=1)
            if not time:
                return held[0]
            dates, flows = self.swap(time, payments, strike)
            loadings = np.array([self.loading(date) - middle for date in dates])
            swap = np.exp(-loadings * (states[:, None] + loadings * variance / 2)) @ flows
            later = states, np.maximum(side * swap, held), variance


def discount_on(times, rates):
    """Flat forwards between the knots, and beyond the last."""
    knots, logs = np.append(0, times), np.append(0, np.multiply(times, rates))
    last = (logs[-1] - logs[-2]) / (knots[-1] - knots[-2])
    return lambda t: np.exp(-np.interp(t, knots, logs) - last * np.maximum(t - knots[-1], 0))
