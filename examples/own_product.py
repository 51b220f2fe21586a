"""A product with memory: a note whose coupon steps up after each quarter that spot ends high.

The issuer may call it at par on any date, and it ends with a loss if spot ends a quarter below 70.
"""

import jax
import jax.numpy as jnp

import opjax as ox
from opjax import extend as ex

jax.config.update("jax_enable_x64", True)


class StepUpNote(ex.AbstractProduct):
    expiry: jax.Array = ex.number(ex.TIME)
    dates: ex.Schedule = ex.schedule()
    step: jax.Array = ex.number(ex.NON_NEGATIVE)
    trigger: jax.Array = ex.number(ex.POSITIVE)

    def terms(self, market, detail):
        highs = jnp.arange(self.dates.size + 1)  # the memory: how many dates were high

        def count(state, values):
            stepped = values[..., jnp.minimum(highs + 1, highs[-1])]
            return values + state.above(self.trigger) * (stepped - values)

        events = (
            ex.knock_out(self.dates, lambda state: 70 - state.level, lambda s: s.level / 100),
            ex.Event(self.dates, count),
            ex.cash_flow(self.dates, lambda state: self.step * highs),
            ex.issuer_call(self.dates, lambda state: 1.0),
        )
        return ex.Terms(self.expiry, lambda state: jnp.ones_like(state.level), highs.size, events)


note = StepUpNote(expiry=2.0, dates=8, step=0.005, trigger=95.0)
model, market = ox.CEV(2.0, 0.5), ox.Market(100.0, 0.03)
price, slopes = jax.value_and_grad(ox.price, argnums=1)(model, note, market)
print(f"price {price:.5f}, per unit of step {slopes.step:.3f}, of trigger {slopes.trigger:.6f}")
