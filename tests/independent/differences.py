"""Textbook finite differences on even grids, for the models that have no formula."""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.sparse.linalg import splu


def derivatives(nodes):
    """The first and second. At the ends the first is one-sided, and the second is 0."""
    size, gap = nodes.size, nodes[1] - nodes[0]
    first = sparse.diags([-0.5, 0.5], [-1, 1], (size, size), "lil")
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size), "lil")
    first[0, :3], first[-1, -3:] = [-1.5, 2, -0.5], [0.5, -2, 1.5]
    second[0, :2] = second[-1, -2:] = 0
    return first.tocsr() / gap, second.tocsr() / gap**2


def times(coefficient, operator):
    return sparse.diags(np.ravel(coefficient)) @ operator


def march(operator, values, expiry, steps):
    """Crank-Nicolson, after two damped steps. `operator` is a matrix, or a function of time."""
    step, unit, solve = expiry / steps, sparse.identity(values.size), None
    for done in range(steps):
        if solve is None or callable(operator):
            matrix = operator(expiry - (done + 0.5) * step) if callable(operator) else operator
            solve = splu((unit - step / 2 * matrix).tocsc(), "MMD_AT_PLUS_A", 0.0).solve
        values = solve(solve(values)) if done < 2 else 2 * solve(values) - values
    return values


def extrapolated(price):
    return (4 * price(2) - price(1)) / 3


def one_factor(p, vol, payoff, low, high, is_killed=False):
    """Under `vol(spot, time)`, between two levels, which may end the contract."""

    def price(fineness):
        logs = np.linspace(np.log(low), np.log(high), 400 * fineness + 1)
        (first, second), spots = derivatives(logs), np.exp(logs)
        alive = np.ones(logs.size)
        alive[[0, -1]] = not is_killed
        bend, carry = second - first, times(alive * (p.rate - p.dividend_yield), first)

        def operator(time):
            return times(alive * vol(spots, time) ** 2 / 2, bend) + carry

        values = march(operator, alive * payoff(spots), p.expiry, 50 * fineness)
        return CubicSpline(logs, values)(np.log(p.spot))

    return np.exp(-p.rate * p.expiry) * extrapolated(price)


def two_factor_put(p, vol, drift, noise, start, low, high):
    """Under `vol(spot, y)`, where dy = `drift(y)` dt + `noise(y)` dZ between `low` and `high`."""

    def price(fineness):
        logs = np.log(p.strike) + np.linspace(-2.0, 1.2, 80 * fineness + 1)
        states = np.linspace(low, high, 30 * fineness + 1)
        x, y = np.meshgrid(logs, states, indexing="ij")
        dx, dxx = (sparse.kron(d, sparse.identity(states.size)) for d in derivatives(logs))
        dy, dyy = (sparse.kron(sparse.identity(logs.size), d) for d in derivatives(states))
        local = vol(np.exp(x), y) * (x > logs[0]) * (x < logs[-1])
        operator = (
            times(local**2 / 2, dxx - dx)
            + (p.rate - p.dividend_yield) * dx
            + times(drift(y), dy)
            + times(noise(y) ** 2 / 2, dyy)
            + times(p.rho * local * noise(y) * (y > low) * (y < high), dx @ dy)
        )
        values = march(
            operator, np.maximum(p.strike - np.exp(x), 0).ravel(), p.expiry, 20 * fineness
        )
        surface = RectBivariateSpline(logs, states, values.reshape(x.shape), kx=5, ky=5)
        return surface(np.log(p.spot), start).item()

    return np.exp(-p.rate * p.expiry) * extrapolated(price)
