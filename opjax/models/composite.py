"""Spot models put together from parts, and from periods."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, Checked, Rule, increasing, number, part, sequence
from opjax.market import KNOT_TIME
from opjax.models.base import AbstractSpotModel
from opjax.models.jumps import AbstractJumps
from opjax.models.regimes import AbstractRegimes, Regimes
from opjax.models.volatility import AbstractDiffusion


class GammaClock(Checked):
    """Runs the diffusion on a gamma clock, which turns it into jumps that follow its local vol.

    Rises use a clock of variance `nu_up` a year and falls one of `nu_down`; the larger gives the
    fatter tail. Each is one number, or one for each regime.
    """

    nu_up: Float[Array, "*regimes"] = number(NON_NEGATIVE, ndim=(0, 1))
    nu_down: Float[Array, "*regimes"] = number(NON_NEGATIVE, ndim=(0, 1))


class Composite(AbstractSpotModel):
    """A spot model from parts. Its volatility is that of `diffusion` times that of `regimes`.

    Attributes:
        diffusion: `BlackScholes`, `CEV`, `LocalVol` or `Diffusion`.
        regimes: `SquareRootVariance`, `LognormalVol` or `Regimes`.
        jumps: `NormalJumps`, `ExponentialJumps`, `TemperedStableJumps`, `InverseGaussianJumps`
            or `LevyJumps`.
        clock: A `GammaClock` for the diffusion.

    >>> import opjax as ox
    >>> model = ox.Composite(ox.CEV(2.0, 0.5), jumps=ox.NormalJumps(0.5, -0.1, 0.1))
    """

    diffusion: AbstractDiffusion | None = part(AbstractDiffusion, default=None)
    regimes: AbstractRegimes | None = part(AbstractRegimes, default=None)
    jumps: AbstractJumps | None = part(AbstractJumps, default=None)
    clock: GammaClock | None = part(GammaClock, default=None)

    def _rules(self) -> Iterator[Rule]:
        diffuses = self.diffusion is not None or self.regimes is not None
        yield diffuses or self.jumps is not None, "give a `diffusion`, `regimes` or `jumps`"
        if self.clock is not None:
            yield (
                diffuses and isinstance(self.regimes, Regimes | None),
                "a `clock` needs a `diffusion` or `Regimes`, and no stochastic variance",
            )
            count = self.regimes.vols.size if isinstance(self.regimes, Regimes) else 1
            yield (
                {self.clock.nu_up.size, self.clock.nu_down.size} <= {1, count},
                f"`nu_up` and `nu_down` must be one number or {count}, one for each regime",
            )

    def parts(self, time: Float[ArrayLike, ""]) -> "Composite":
        return self

    def breaks(self) -> Float[Array, " breaks"]:
        return jnp.zeros(0) if self.diffusion is None else self.diffusion.breaks()


class Piecewise(AbstractSpotModel):
    """Parameters that are constant in pieces: `models[i]` holds until `times[i]` (years).

    The last model holds ever after. All must be of one type, and the first gives today's state,
    such as `v0`.

    >>> import opjax as ox
    >>> model = ox.Piecewise([0.5, 1.0], [ox.BlackScholes(0.3), ox.BlackScholes(0.2)])
    """

    times: Float[Array, " periods"] = number(KNOT_TIME, ndim=1)
    models: tuple[AbstractSpotModel, ...] = sequence()

    def _rules(self) -> Iterator[Rule]:
        yield isinstance(self.models, tuple), "`models` must be a list of spot models"
        yield 0 < len(self.models) == self.times.size, "give one of `models` for each of `times`"
        layouts = {
            (jax.tree.structure(model), tuple(map(jnp.shape, jax.tree.leaves(model))))
            for model in self.models
        }
        yield (
            len(layouts) == 1 and isinstance(self.models[0], AbstractSpotModel),
            "`models` must all be spot models of one type and shape",
        )
        yield increasing("times", self.times)

    def parts(self, time: Float[ArrayLike, ""]) -> Composite:
        period = jnp.sum(self.times[:-1] < time)
        return jax.tree.map(lambda *leaves: jnp.stack(leaves)[period], *self.models).parts(time)

    def breaks(self) -> Float[Array, " breaks"]:
        return jnp.concatenate([self.times[:-1], *(model.breaks() for model in self.models)])
