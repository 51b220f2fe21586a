"""Closed forms, from SciPy alone."""

import numpy as np
from scipy.stats import norm


def black_scholes(sign, spot, strike, expiry, vol, rate=0.0, dividend_yield=0.0):
    forward, deviation = spot * np.exp((rate - dividend_yield) * expiry), vol * np.sqrt(expiry)
    high = np.log(forward / strike) / deviation + deviation / 2
    value = forward * norm.cdf(sign * high) - strike * norm.cdf(sign * (high - deviation))
    return sign * np.exp(-rate * expiry) * value


def down_and_out_call(spot, strike, barrier, expiry, vol, rate, dividend_yield):
    """By reflection, for a barrier below the strike."""
    power = 2 * (rate - dividend_yield) / vol**2 - 1
    plain, mirrored = (
        black_scholes(1, start, strike, expiry, vol, rate, dividend_yield)
        for start in (spot, barrier**2 / spot)
    )
    return plain - (barrier / spot) ** power * mirrored


def heston_call(model, spot, strike, expiry, rate=0.0, dividend_yield=0.0):
    """By Lewis's integral along the middle of the strip."""
    v0, kappa, theta, sigma, rho = (
        float(x) for x in (model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho)
    )
    u = np.arange(0.025, 3000, 0.05)
    z = 0.5 + 1j * u
    b = kappa - rho * sigma * z
    d = np.sqrt(b**2 - sigma**2 * z * (z - 1))
    g, decay = (b - d) / (b + d), np.exp(-d * expiry)
    exponent = kappa * theta * ((b - d) * expiry - 2 * np.log((1 - g * decay) / (1 - g)))
    exponent = (exponent + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / sigma**2
    forward = spot * np.exp((rate - dividend_yield) * expiry)
    waves = np.exp(exponent + 1j * u * np.log(forward / strike)).real / (u**2 + 0.25)
    return np.exp(-rate * expiry) * (
        forward - np.sqrt(forward * strike) * 0.05 * waves.sum() / np.pi
    )
