"""A barrier, a short rate, a second factor, a jump law and a solver, from `opjax.extend` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import opjax as ox
from opjax import extend as ex
from tests.oracles import black_scholes

MARKET, CALL = ox.Market(100.0, 0.03, 0.01), ox.European("call", 100.0, 1.0)


class DownAndOutForward(ex.AbstractProduct):
    barrier: jax.Array = ex.number(ex.POSITIVE)

    def terms(self, market, detail):
        forward = ex.Terms(1.0, lambda state: state.level - self.barrier)
        return ex.knocked_out(forward, (self.barrier, None), ex.Schedule(), lambda time: 0.0)


class DriftingRate(ex.AbstractRateModel):
    r0: jax.Array = ex.number(ex.REAL)
    sigma: jax.Array = ex.number(ex.POSITIVE)

    def start_state(self):
        return self.r0

    def nodes(self, horizon, focus, cells):
        reach = 7 * self.sigma * jnp.sqrt(horizon)
        return ox.lattice.uniform(self.r0 - reach, self.r0 + reach, cells)

    def motion(self, nodes):
        return 0.002, self.sigma**2


class NormalVol(ex.AbstractFactor):
    """Stein and Stein's vol, which here reverts to 0: its square is Heston's variance."""

    vol0: jax.Array = ex.number(ex.POSITIVE)
    kappa: jax.Array = ex.number(ex.POSITIVE)
    noise: jax.Array = ex.number(ex.POSITIVE)
    rho: jax.Array = ex.number(ex.CORRELATION)

    def start_state(self):
        return self.vol0

    def motion(self, states):
        return -self.kappa * states, self.noise

    def vol(self, states):
        return states

    def reach(self, horizon, deviations):
        spread, end = self.noise * jnp.sqrt(horizon), self.vol0 * jnp.exp(-self.kappa * horizon)
        ends = end - deviations * spread, self.vol0 + deviations * spread
        return ex.Reach(*ends, self.vol0, 2 * spread, self.vol0, self.vol0 + 2 * spread)


class FixedJumps(ex.AbstractJumps):
    rate: jax.Array = ex.number(ex.NON_NEGATIVE)
    size: jax.Array = ex.number(ex.REAL)

    def atoms(self, count):
        return self.size[None], self.rate[None]

    def cumulant(self, z):
        return self.rate * jnp.expm1(z * self.size)


class Expm(ex.AbstractSolver):
    def propagator(self, generator, time, work):
        kernel = jax.scipy.linalg.expm(time * generator.to_dense(), max_squarings=32)
        return lambda values: kernel @ values


def test_a_barrier():
    # With no carry and no discounting it is a stopped martingale.
    price = ox.price(ox.CEV(2.0, 0.5), DownAndOutForward(85.0), ox.Market(100.0))
    assert price == pytest.approx(15, abs=1e-8)


def test_a_short_rate():
    report = ox.risk(DriftingRate(0.03, 0.01), ox.ZeroBond(5.0))
    bond = np.exp(-0.03 * 5 - 0.002 * 25 / 2 + 0.01**2 * 125 / 6)
    assert (report.price, report.rho) == pytest.approx((bond, -5 * bond), rel=1e-6)


@pytest.mark.parametrize("contract", [CALL, ox.Bermudan("call", 100.0, 1.0, 2)])
def test_a_second_factor(contract):
    market = ox.Market(100.0, 0.03)  # so that the Bermudan, on a lattice, is the European
    own = ox.evaluate(ox.Composite(regimes=NormalVol(0.3, 0.5, 0.08, -0.6)), contract, market)
    heston = ox.Heston(0.3**2, 1.0, 0.08**2, 0.16, -0.6)
    assert abs(own.price - ox.price(heston, CALL, market)) <= 3 * own.error + 1e-6 < 3e-3


@pytest.mark.parametrize("diffusion", [ox.BlackScholes(0.2), ox.CEV(0.2, 1.0)])
def test_a_jump_law(diffusion):
    result = ox.evaluate(ox.Composite(diffusion, jumps=FixedJumps(0.7, -0.15)), CALL, MARKET)
    counts = np.arange(20)
    spots = 100 * np.exp(-0.15 * counts - 0.7 * np.expm1(-0.15))
    exact = stats.poisson.pmf(counts, 0.7) @ black_scholes(1, spots, 100, 1, 0.2, 0.03, 0.01)
    assert abs(result.price - exact) <= 3 * result.error < 3e-3


def test_a_solver():
    result = ox.evaluate(ox.BlackScholes(0.2), CALL, MARKET, solver=Expm())
    assert result.solver == "expm"
    assert result.price == pytest.approx(black_scholes(1, 100, 100, 1, 0.2, 0.03, 0.01), abs=1e-5)
