"""How much a long window loses by being watched on every few dates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import opjax as ox
from opjax import extend as ex
from opjax.paths import thinned_window, window_automaton
from tests.simulation import spot_paths

MARKET, DAYS = ox.Market(100.0), 126


class Triggered(ex.AbstractProduct):
    """Pays 1 when spot has been above `trigger` often enough, by one automaton."""

    trigger: jax.Array = ex.number()
    needed: int = ex.choice(*range(17))
    window: int = ex.choice(*range(17))
    stride: int = ex.choice(*range(9))

    def terms(self, market, detail):
        automaton = window_automaton(self.needed, self.window)

        def observe(state, values):
            miss, hit = jnp.moveaxis(
                jnp.where(automaton.fires, 1, values[..., automaton.next]), -2, 0
            )
            watched = miss + state.above(self.trigger) * (hit - miss)
            return jnp.where(state.index % self.stride == (self.stride - 1) // 2, watched, values)

        events = (ex.Event(ex.Schedule(count=DAYS), observe),)
        return ex.Terms(jnp.asarray(0.5), lambda s: 0 * s.level, automaton.next.shape[1], events)


def thinned_chance(model, trigger, needed, window):
    thinned = thinned_window(needed, window)
    return sum(
        weight * ox.price(model, Triggered(trigger, k, thinned.window, thinned.stride), MARKET)
        for k, weight in zip(thinned.thresholds, thinned.weights, strict=True)
        if weight > 0
    )


@pytest.mark.validate
@pytest.mark.parametrize(("needed", "window"), [(20, 30), (15, 30), (15, 20)])
def test_a_long_window_is_near_simulation(needed, window):
    for vol, trigger in [(0.3, 130.0), (0.3, 110.0), (0.3, 100.0), (0.5, 120.0)]:
        model = ox.BlackScholes(vol)
        hits = np.cumsum(spot_paths(model, MARKET, 0.5, DAYS)[1:] > trigger, 0, np.int16)
        recent = np.vstack([hits[:window], hits[window:] - hits[:-window]])
        simulated, chance = (
            np.mean(recent.max(0) >= needed),
            thinned_chance(model, trigger, needed, window),
        )
        print(f"{needed} of {window}, vol {vol}, trigger {trigger}: {chance:.4f}, {simulated:.4f}")
        assert chance == pytest.approx(simulated, abs=0.005)


@pytest.mark.validate
def test_a_short_window_is_near_the_exact_one():
    model = ox.BlackScholes(0.3)
    exact = ox.price(model, Triggered(110.0, 10, 14, 1), MARKET)
    chance = thinned_chance(model, 110.0, 10, 14)
    print(f"10 of 14: {chance:.4f}, exactly {exact:.4f}")
    assert chance == pytest.approx(float(exact), abs=0.005)


@pytest.mark.validate
def test_a_convertible_on_a_long_window_is_near_simulation():
    """With no dividend and a call price far below the shares, call at once and never convert."""
    model, market = ox.BlackScholes(0.3), ox.Market(110.0, 0.03)
    bond = ox.Convertible(1.0, 0.0, 1, 0.01, 252, 1.0, 0.0, 1.0, 0.0, 130.0, 20, 30)
    spots = spot_paths(model, market, 1.0, 252, paths=100_000)[1:]
    hits = np.cumsum(spots > 130, 0, np.int16)
    is_called = np.vstack([hits[:30], hits[30:] - hits[:-30]]) >= 20
    is_called[-1] = True
    day = is_called.argmax(0)
    # Beyond the shares, whose worth is known, the holder has only a put at par.
    puts = np.maximum(1 - spots[day, np.arange(day.size)] / 100, 0) * np.exp(
        -0.03 * (day + 1) / 252
    )
    result = ox.evaluate(model, bond, market)
    assert result.price == pytest.approx(1.1 + puts.mean(), abs=4 * puts.std() / day.size**0.5)
    assert result.error < 2e-4
