"""The frequencies above a Fourier series' last, for a law with one sharp peak.

Over a short time, pure jumps leave most of the mass in a cusp, and the transform hardly decays. But
a band of high frequencies adds nothing far from the cusp, so a series with a short period around it
can sum that band. Each band starts where the filter of the one before ends.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from opjax.paths.series import FourierSeries

_ZOOM = 8  # a filter's ringing dies within a sixteenth of a period, given 1,000 frequencies
_BANDS = 4  # which resolve about 1e-6 of the first period

OfExponents = Callable[[Complex[Array, " z"]], Complex[Array, " z"]]


@dataclasses.dataclass(frozen=True)
class Cusp:
    """For each band, the `period` and `center` of its series, and its share of the `transform`."""

    series: FourierSeries
    period: Float[Array, " bands"]
    center: Float[Array, " bands"]
    transform: Complex[Array, "bands count"]

    @staticmethod
    def beyond(series: FourierSeries, log_transform: OfExponents) -> "Cusp":
        bands = _BANDS if jnp.finfo(series.frequencies.dtype).bits == 64 else 1
        periods = jnp.multiply(series.period, float(_ZOOM) ** -np.arange(1, bands + 1))
        low, high = series.count // _ZOOM, series.count // 2

        def band(period: Array) -> tuple[Array, Array]:
            own = dataclasses.replace(series, period=period)
            logs, waves = log_transform(own.exponents), own.frequencies
            # The phase turns at a rate that is the place of the band's waves: its group delay.
            center = (logs[low] - logs[high]).imag / (waves[high] - waves[low])
            share = 1 - series.taper(_ZOOM * series.turns)
            return jax.lax.stop_gradient(center), jnp.exp(logs) * share.astype(logs.dtype)

        return Cusp(series, periods, *jax.vmap(band)(periods))

    def at(self, factor: OfExponents, x: Float[Array, " x"]) -> Float[Array, " x"]:
        """What the bands add to the function whose transform is the law's times `factor`."""

        def band(period: Array, center: Array, transform: Array) -> Array:
            own = dataclasses.replace(self.series, period=period)
            added = own.at(transform * factor(own.exponents), x)
            return jnp.where(abs(x - center) < period / 2, added, 0)

        return jax.vmap(band)(self.period, self.center, self.transform).sum(axis=0)
