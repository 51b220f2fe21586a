"""What must hold under any model, on seeded random ones, to within the error estimates."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import opjax as ox

SCORES = np.linspace(-2.0, 2.0, 8)
VOL, RHO = (0.1, 0.5), (-0.9, 0.5)
VARIANCE = [(0.01, 0.2), (0.5, 4.0), (0.02, 0.15), (0.1, 0.8), RHO]
NORMAL_JUMPS = [(0.05, 2.0), (-0.2, 0.1), (0.05, 0.25)]
# For each family: its model at a level of spot, and the range of each parameter.
FAMILIES = {
    "CEV": (lambda s, vol, beta: ox.CEV(vol * s ** (1 - beta), beta), [VOL, (0.0, 1.0)]),
    "Merton": (lambda s, *x: ox.Merton(*x), [VOL, *NORMAL_JUMPS]),
    "Kou": (lambda s, *x: ox.Kou(*x), [VOL, (0.1, 3.0), (0.1, 0.9), (6.0, 30.0), (4.0, 30.0)]),
    "VarianceGamma": (lambda s, *x: ox.VarianceGamma(*x), [VOL, (0.05, 0.4), (-0.3, 0.1)]),
    "RegimeSwitching": (
        lambda s, calm, wild, a, b: ox.RegimeSwitching([calm, wild], [[-a, a], [b, -b]]),
        [VOL, VOL, (0.1, 4.0), (0.1, 4.0)],
    ),
    "Heston": (lambda s, *x: ox.Heston(*x), VARIANCE),
    "SABR": (
        lambda s, vol, beta, *x: ox.SABR(vol * s ** (1 - beta), beta, *x),
        [(0.1, 0.4), (0.3, 0.9), (0.1, 0.7), (-0.7, 0.0)],  # where spot is a true martingale
    ),
}


class World(NamedTuple):
    family: str
    parameters: tuple
    spot: float
    rate: float
    dividend_yield: float
    expiry: float

    @property
    def strikes(self):
        return self.spot * np.exp(0.2 * np.sqrt(self.expiry) * SCORES)

    @property
    def prepaid(self):
        return self.spot * np.exp(-self.dividend_yield * self.expiry)

    def option(self, kind, style=ox.European, *terms):
        return style(kind, self.strikes, self.expiry, *terms)

    def value(self, contract):
        """The price, and the most that it may miss by: three estimates, and round-off."""
        model = FAMILIES[self.family][0](self.spot, *self.parameters)
        result = ox.evaluate(model, contract, ox.Market(self.spot, self.rate, self.dividend_yield))
        return np.asarray(result.price), 3 * np.asarray(result.error) + 1e-9 * self.spot


def between(low, high):
    """Even steps, since hypothesis's own floats crowd around 0 and the ends."""
    return st.integers(0, 100).map(lambda step: low + (high - low) * step / 100)


def worlds(family):
    parameters = st.tuples(*(between(*bounds) for bounds in FAMILIES[family][1]))
    market = between(20.0, 500.0), between(-0.01, 0.08), between(0.0, 0.06), between(0.1, 3.0)
    return st.builds(World, st.just(family), parameters, *market)


def for_any_model(quick=()):
    """Runs `check(world, kind)` for each family. Only numbers vary, so each compiles once."""

    def decorate(check):
        marks = {name: () if name in quick else pytest.mark.validate for name in FAMILIES}

        @pytest.mark.parametrize("family", [pytest.param(n, marks=m) for n, m in marks.items()])
        def test(family):
            @settings(max_examples=12, derandomize=True, deadline=None, phases=[Phase.generate])
            @given(worlds(family), st.sampled_from(["put", "call"]))
            def run(world, kind):
                check(world, kind)

            run()

        return test

    return decorate


def assert_at_most(excess, allowed):
    assert np.all(excess <= allowed), f"{excess} exceeds {allowed}"


@for_any_model(quick=["CEV", "Merton"])
def test_put_call_parity(world, kind):
    (call, call_miss), (put, put_miss) = (world.value(world.option(k)) for k in ("call", "put"))
    forward = world.prepaid - world.strikes * np.exp(-world.rate * world.expiry)
    assert_at_most(np.abs(call - put - forward), call_miss + put_miss)


@for_any_model(quick=["CEV", "Merton"])
def test_prices_are_monotone_and_convex_in_strike(world, kind):
    price, miss = world.value(world.option(kind))
    gaps = np.diff(world.strikes)
    slopes, doubts = np.diff(price) / gaps, (miss[1:] + miss[:-1]) / gaps
    chances = (slopes if kind == "put" else -slopes) * np.exp(world.rate * world.expiry)
    assert_at_most(np.abs(chances - 0.5), 0.5 + doubts * np.exp(world.rate * world.expiry))
    assert_at_most(-np.diff(slopes), doubts[1:] + doubts[:-1])


def itself(spot):
    return spot


@for_any_model()
def test_discounted_spot_is_a_martingale(world, kind):
    price, miss = world.value(ox.Payoff(itself, world.expiry))
    assert_at_most(abs(price - world.prepaid), miss)


@for_any_model()
def test_in_plus_out_is_the_plain_option(world, kind):
    option = world.option(kind)
    (plain, miss), (inside, in_miss), (out, out_miss) = (
        world.value(option),
        *(world.value(ox.Barrier(option, 0.85 * world.spot, "down", k)) for k in ("in", "out")),
    )
    assert_at_most(np.abs(inside + out - plain), miss + in_miss + out_miss)
    assert_at_most(-inside, in_miss)
    assert_at_most(-out, out_miss)


@for_any_model()
def test_american_is_above_bermudan_is_above_european(world, kind):
    styles = (ox.European,), (ox.Bermudan, 4), (ox.American,)
    prices, misses = np.stack([world.value(world.option(kind, *s)) for s in styles], axis=1)
    assert_at_most(-np.diff(prices, axis=0), misses[1:] + misses[:-1])


@for_any_model(quick=["CEV", "Merton"])
def test_prices_scale_with_spot(world, kind):
    larger = world._replace(spot=37 * world.spot)
    (price, miss), (scaled, _) = (w.value(w.option(kind)) for w in (world, larger))
    assert_at_most(np.abs(scaled / 37 - price), miss)
