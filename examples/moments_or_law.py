"""What a lognormal fit to the moments of realized variance loses beside the full law."""

import jax

import opjax as ox

jax.config.update("jax_enable_x64", True)
model, market = ox.Heston(0.04, 1.5, 0.04, 0.5, -0.7), ox.Market(100.0, 0.03)
JOBS = {
    "volatility swap, par": lambda method: ox.VolatilitySwap(1.0, 52, method=method),
    "variance swap capped at 2.5, par": lambda method: ox.VarianceSwap(
        1, 52, cap=2.5, method=method
    ),
    "variance call at 0.04": lambda method: ox.VarianceOption("call", 0.04, 1.0, 52, method=method),
}
for job, contract in JOBS.items():
    law, fit = (ox.evaluate(model, contract(method), market) for method in ("law", "moments"))
    exact, fitted = (r.price if r.par is None else r.par for r in (law, fit))
    estimate = fit.error if fit.par is None else fit.par_error
    print(f"| {job} | {exact:.5f} | {fitted - exact:+.1e} | {estimate:.1e} |")
