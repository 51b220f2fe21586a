"""A new model, CEV with a chance of a crash, that calibrates and prices with no other change."""

from importlib import resources

import jax

import opjax as ox
from opjax.extend import NON_NEGATIVE, REAL, AbstractSpotModel, number

jax.config.update("jax_enable_x64", True)


class CrashingCEV(AbstractSpotModel):
    vol: jax.Array = number(NON_NEGATIVE)
    beta: jax.Array = number(REAL)
    crash_rate: jax.Array = number(NON_NEGATIVE)

    def parts(self, time):
        diffusion = ox.CEV(self.vol * 100 ** (1 - self.beta), self.beta)
        return ox.Composite(diffusion, jumps=ox.NormalJumps(self.crash_rate, -0.2, 0.1))


quotes = ox.read_quotes(resources.files("opjax") / "data" / "synthetic_chain.csv")
fit = ox.calibrate(CrashingCEV(0.2, 0.5, 0.1), quotes)
print(fit)
put = ox.American("put", 100.0, 1.0)
for contract in (put, ox.Barrier(put, 120.0, "up", "out"), ox.Touch("one_touch", 1.0, lower=80.0)):
    print(type(contract).__name__, ox.price(fit.model, contract, fit.market))
