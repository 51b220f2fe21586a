"""Path-dependent prices beside seeded simulation, and beside a finer lattice.

python -m tests.sweep.exotics --seed 1 --draws 4 Heston Merton
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import numpy as np

import opjax as ox
from tests.sweep.draws import DATES, paths_of, random_contracts, random_model


class Finding(NamedTuple):
    """All figures are shares of the contract's size."""

    name: str
    price: float
    error: float
    to_simulation: float
    noise: float
    to_finer: float
    finer_error: float

    @property
    def is_honest(self):
        fits_finer = not abs(self.to_finer) > 3 * self.error + self.finer_error
        return fits_finer and abs(self.to_simulation) <= 3 * self.error + 4 * self.noise

    def __str__(self):
        return (
            f"{self.name:34} {self.price:9.6f} +- {self.error:.0e}  "
            f"simulation {self.to_simulation:+.0e} +- {self.noise:.0e}  "
            f"finer {self.to_finer:+.0e} +- {self.finer_error:.0e}"
            + ("" if self.is_honest else "  DISHONEST")
        )


def findings(name, seed, draws, fit=None, has_dividends=False, only=None, finer=2):
    """Under random models called `name`, or under a `fit`."""
    for draw in range(draws):
        rng = np.random.default_rng([seed, draw, *name.encode()])
        expiry = float(rng.uniform(0.25, 3))
        if fit is None:
            model, market = random_model(name, rng), ox.Market(100.0, rng.uniform(0, 0.06), 0.01)
        else:
            model, market = fit.model, fit.market
        if has_dividends:
            paid = [(expiry * date / DATES, 0.015 * float(market.spot)) for date in (7, 30)]
            market = ox.Market(market.spot, market.rate, market.dividend_yield, paid)
        paths = paths_of(model, market, expiry, [seed, draw]) / float(market.spot)
        for kind, (contract, size, payoff) in random_contracts(rng, market, expiry).items():
            if only and kind not in only:
                continue
            own = _evaluated(model, contract, market, 1) / size
            fine = _evaluated(model, contract, market, finer) / size
            with np.errstate(divide="ignore", invalid="ignore"):
                values = np.nan_to_num(payoff(paths)) / size
            to_simulation = own[0] - values.mean(), values.std() / np.sqrt(values.size)
            yield Finding(f"{name} {draw} {kind}", *own, *to_simulation, own[0] - fine[0], fine[1])


def _evaluated(model, contract, market, resolution):
    if not resolution:
        return np.full(2, np.nan)
    with warnings.catch_warnings(action="ignore"):  # the estimate is read
        result = ox.evaluate(model, contract, market, resolution=resolution)
    return np.array([result.price, result.error])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", help="names of models, or files of saved fits")
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--dividends", action="store_true")
    parser.add_argument("--only", nargs="+", help="names of contracts")
    parser.add_argument("--finer", type=int, default=2, help="that lattice's resolution, or 0")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in args.models:
        fit = ox.load(name) if name.endswith(".json") else None
        options = fit, args.dividends, args.only, args.finer
        for finding in findings("fit" if fit else name, args.seed, args.draws, *options):
            print(finding, flush=True)
