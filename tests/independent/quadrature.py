"""Every path over a few dates, on Gauss nodes whose panels end where a payoff breaks.

The panels move with the breaks, so the results are smooth in all parameters, even for digitals.
A *motion* maps levels, the date's index and breaks to the next levels and their discounted
weights, along a new last axis.
"""

import itertools

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm, poisson


def panels(edges, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half, shape = np.diff(edges)[..., None] / 2, (*edges.shape[:-1], -1)
    points = edges[..., :-1, None] + half * (1 + nodes)
    return points.reshape(shape), (half * weights).reshape(shape)


def scores(shape, breaks, count, reach=7.0, order=8):
    even = np.linspace(-reach, reach, count + 1)
    edges = [np.broadcast_to(np.clip(edge, -reach, reach), shape) for edge in (*even, *breaks)]
    return panels(np.sort(np.stack(edges, axis=-1), axis=-1), order)


def normal(mean, deviation, breaks, count=6, **rule):
    z, weights = scores(np.shape(mean), [(b - mean) / deviation for b in breaks], count, **rule)
    return np.asarray(mean)[..., None] + deviation * z, weights * norm.pdf(z)


def _logs(levels):
    return [np.log(np.maximum(level, 1e-300)) for level in levels]


def lognormal(p, period, vols=None):
    def motion(spot, index, breaks=(), count=6):
        vol = p.vol if vols is None else vols[index]
        mean = np.log(spot) + (p.rate - p.dividend_yield - vol**2 / 2) * period
        logs, weights = normal(mean, vol * np.sqrt(period), _logs(breaks), count)
        return np.exp(logs), weights * np.exp(-p.rate * period)

    return motion


def merton(p, period):
    def motion(spot, index, breaks=(), count=24):
        lost = p.jump_rate * np.expm1(p.jump_mean + p.jump_std**2 / 2) + p.vol**2 / 2
        mean = np.log(spot) + (p.rate - p.dividend_yield - lost) * period
        moves, weights = scores(np.shape(spot), [b - mean for b in _logs(breaks)], count, 2.5)
        density = sum(
            poisson.pmf(n, p.jump_rate * period)
            * norm.pdf(moves, n * p.jump_mean, np.sqrt(p.vol**2 * period + n * p.jump_std**2))
            for n in range(10)
        )
        return np.exp(mean[..., None] + moves), weights * density * np.exp(-p.rate * period)

    return motion


def vasicek_bond(p, rate, time):
    weight = -np.expm1(-p.kappa * time) / p.kappa
    squares = time - 2 * weight - np.expm1(-2 * p.kappa * time) / (2 * p.kappa)
    mean = p.theta * time + (rate - p.theta) * weight
    return np.exp((p.sigma / p.kappa) ** 2 * squares / 2 - mean)


def vasicek_rate(p, simple, period):
    """The short rate at which a period's simple rate is `simple`."""
    growth = (1 + period * simple) * vasicek_bond(p, 0.0, period)
    return np.log(growth) * p.kappa / -np.expm1(-p.kappa * period)


def vasicek(p, period):
    """The rate is normal under the measure of the bond that ends the period."""

    def motion(rate, index, breaks=(), count=6):
        fade = np.exp(-p.kappa * period)
        mean = p.theta + (rate - p.theta) * fade - (p.sigma * (1 - fade) / p.kappa) ** 2 / 2
        deviation = p.sigma * np.sqrt((1 - fade**2) / (2 * p.kappa))
        rates, weights = normal(mean, deviation, breaks, count)
        return rates, weights * vasicek_bond(p, np.asarray(rate), period)[..., None]

    return motion


def present_value(motion, start, dates, paid, breaks=lambda path: ()):
    """`paid(path)` is due on the last date of `path`, whose rows are the levels from today on.

    `breaks(path)` gives the next levels at which this or a later payment has a kink or a step.
    """
    path, weights, total = np.array([[start]]), np.ones(1), 0.0
    for index in range(dates):
        levels, chances = motion(path[-1], index, breaks(path))
        path = np.vstack([np.repeat(path, levels.shape[1], axis=1), levels.ravel()])
        weights = (weights[:, None] * chances).ravel()
        total += np.sum(weights * paid(path))
    return total


def at_end(dates, payoff):
    return lambda path: payoff(path) if len(path) > dates else 0.0


def with_decision(motion, start, choices, decide, final, breaks, known=()):
    """Two dates. The first is worth `decide(held, *choices(first))`, where `held` is the value of
    `final(first, second)`. Its kinks are those `known`, and where two of those arguments are equal.
    """

    def arguments(first):
        second, chances = motion(first, 1, breaks(first))
        held = np.sum(chances * final(first[:, None], second), axis=1)
        return np.stack(np.broadcast_arrays(held, *choices(first)))

    def gap(level, i, j):
        return np.subtract(*arguments(np.array([level]))[[i, j], 0])

    levels = motion(np.asarray(start), 0)[0]
    values = arguments(levels)
    kinks = [
        brentq(gap, levels[k], levels[k + 1], (i, j))
        for i, j in itertools.combinations(range(len(values)), 2)
        for k in np.flatnonzero(np.diff(values[i] > values[j]))
    ]
    first, weights = motion(np.asarray(start), 0, [*known, *kinks], count=60)
    return weights @ decide(*arguments(first))
