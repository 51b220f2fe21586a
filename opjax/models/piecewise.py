"""Spot models whose parameters are constant in pieces."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import Rule, increasing, number, sequence
from opjax.market import KNOT_TIME
from opjax.models.base import AbstractSpotModel, Composite


class Piecewise(AbstractSpotModel):
    """Parameters that are constant in pieces: `models[i]` holds until `times[i]` (years).

    The last model holds ever after. All must be of one type, and the first gives today's state,
    such as `v0`.

    >>> import opjax as ox
    >>> model = ox.Piecewise([0.5, 1.0], [ox.BlackScholes(0.3), ox.BlackScholes(0.2)])
    """

    times: Float[Array, " periods"] = number(KNOT_TIME, ndim=1)
    models: tuple[AbstractSpotModel, ...] = sequence()

    def field_rules(self) -> Iterator[Rule]:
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
