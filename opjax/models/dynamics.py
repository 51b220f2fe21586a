"""From a spot model's parts to its generator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax._promotion import broadcasting, mixing_complex
from opjax.generators.base import Banded, Dense
from opjax.generators.diffusion import chord_slope, nearest_neighbours
from opjax.generators.flow import Flow
from opjax.generators.product import Product, plus_diagonal
from opjax.generators.subordination import gamma_rates, splice_jumps
from opjax.models.base import AbstractSpotModel, Composite, VolShifted
from opjax.models.factor_grids import FactorGrid
from opjax.models.jumps import AbstractJumps
from opjax.models.regimes import DEVIATIONS, AbstractFactor, Reach, RegimeChain
from opjax.models.volatility import BlackScholes, Diffusion

_MAX_VARIANCE = 1e4  # over the horizon; a state that moves faster is left at once anyway
_LEAST_ATOMS = 48  # of a Levy measure; beyond that, one for each node


def _jump_deviation(jumps: AbstractJumps) -> Array:
    sizes, rates = jumps.atoms(64)
    return jnp.sqrt(jnp.sum(rates * sizes**2))


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """A spot model as the pricing methods see it."""

    model: AbstractSpotModel
    today: Composite = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        # Not on first use, which may be inside a loop whose traced values must stay there.
        object.__setattr__(self, "today", self.model.parts(0.0))

    @property
    def is_scale_free(self) -> bool:
        """Whether returns have the same law from every spot."""
        return isinstance(self.today.diffusion, BlackScholes | None) and self.today.clock is None

    @property
    def has_dense_jumps(self) -> bool:
        """Whether spot can jump, which makes its generator dense."""
        return self.today.jumps is not None or self.today.clock is not None

    @property
    def is_plain_diffusion(self) -> bool:
        """Whether spot only diffuses, with no second factor."""
        return self.today.regimes is None and not self.has_dense_jumps

    @property
    def is_lognormal(self) -> bool:
        return self.is_scale_free and self.today.jumps is None and self.today.regimes is None

    @property
    def is_pure_jump(self) -> bool:
        return self.today.diffusion is None and self.today.regimes is None

    @property
    def has_factor(self) -> bool:
        """Whether there is a second factor that diffuses."""
        return isinstance(self.today.regimes, AbstractFactor)

    @property
    def has_wide_factor(self) -> bool:
        """Whether its vol spans orders of magnitude, and so has fat tails at both ends."""
        factor = self.today.regimes
        return isinstance(factor, AbstractFactor) and not factor.suits_collocation

    @property
    def suits_collocation(self) -> bool:
        """Whether values are smooth in the second factor, over a range that today's numbers tell.

        A shift in vol adds a root of variance, which no polynomial follows at 0.
        """
        parts = self.today
        own_breaks = 0 if parts.diffusion is None else parts.diffusion.breaks().size
        is_steady = self.model.breaks().size == own_breaks and not isinstance(
            self.model, VolShifted
        )
        return (
            is_steady
            and isinstance(parts.regimes, AbstractFactor)
            and parts.regimes.suits_collocation
        )

    @property
    def varies_continuously(self) -> bool:
        diffusion = self.today.diffusion
        return isinstance(diffusion, Diffusion) and diffusion.time_dependent

    def periods(
        self, horizon: Array, start: ArrayLike = 0.0
    ) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The middle and length of each period of constant parameters from `start` to `horizon`."""
        cuts = self.model.breaks()
        if self.varies_continuously:
            cuts = jnp.concatenate([cuts, horizon * np.arange(1.0, 8) / 8])
        if cuts.size == 0:
            return (horizon + start)[None] / 2, (horizon - start)[None]
        ends = jnp.append(
            jnp.sort(jnp.where((cuts > start) & (cuts < horizon), cuts, start)), horizon
        )
        lengths = jnp.diff(ends, prepend=start)
        return ends - lengths / 2, lengths

    def vols(
        self, nodes: Float[Array, " n"], scales: Float[Array, " m"], time: ArrayLike
    ) -> Float[Array, "m n"]:
        """The diffusion's volatility on each node, in regimes that multiply it by `scales`."""
        parts = self.model.parts(time)
        if parts.diffusion is None and parts.regimes is None:
            return jnp.zeros((1, nodes.size))
        flat = jnp.ones(nodes.size)
        local = flat if parts.diffusion is None else parts.diffusion.node_vol(nodes, time)
        vols = scales[:, None] * jnp.atleast_2d(local)
        if not isinstance(self.model, VolShifted):
            return vols
        return jnp.where(vols + self.model.shift < 0, 0, vols + self.model.shift)

    def _jump_speed(self, parts: Composite) -> ArrayLike:
        """Pure jumps have no vol to shift, so they speed up to raise the yearly deviation."""
        if not (self.is_pure_jump and isinstance(self.model, VolShifted)) or parts.jumps is None:
            return 1.0
        return jnp.maximum(1 + self.model.shift / _jump_deviation(parts.jumps), 0) ** 2

    def deviations(self, nodes: Float[Array, " n"], time: ArrayLike, horizon: Array) -> Array:
        """The vol of one factor on each node, or what stands for it if spot only jumps."""
        parts = self.model.parts(time)
        if self.is_pure_jump and parts.jumps is not None:
            return _jump_deviation(parts.jumps) * jnp.sqrt(self._jump_speed(parts))
        return self._noise(nodes, jnp.ones(1), time, horizon)[0] / nodes

    def reach(self, horizon: Array, deviations: ArrayLike) -> Reach | None:
        """That of the second factor, over all periods up to `horizon`. It carries no gradient."""
        if self.today.regimes is None:
            return None
        model, horizon = jax.lax.stop_gradient((self.model, horizon + 1e-12))
        times, lengths = Dynamics(model).periods(horizon)
        each = jax.vmap(lambda t: model.parts(t).regimes.reach(horizon, deviations))(times)  # type: ignore[union-attr]
        return Reach(
            jnp.min(each.lower, where=lengths > 0, initial=jnp.inf),
            jnp.max(each.upper, where=lengths > 0, initial=-jnp.inf),
            jnp.min(each.center, where=lengths > 0, initial=jnp.inf),
            *(jnp.sqrt(jnp.sum(lengths / horizon * field**2)) for field in each[3:]),
        )

    def grid(
        self,
        horizon: Array,
        size: int,
        core: float | None = None,
        deviations: ArrayLike = DEVIATIONS,
        trim: int = 0,
    ) -> FactorGrid | None:
        """The nodes of the second factor, if there is one. The arguments are a `FactorGrid`'s."""
        reach = self.reach(horizon, deviations)
        return reach and FactorGrid(reach, size, core, trim)

    def regime_chain(self, grid: FactorGrid | None, time: ArrayLike) -> RegimeChain:
        regimes = self.model.parts(time).regimes
        if regimes is None or grid is None:
            return RegimeChain(jnp.ones(1), Dense(jnp.zeros((1, 1))), None)
        return grid.chain(regimes)

    def regime_start(self, grid: FactorGrid | None) -> Float[Array, " m"]:
        """The row that reads a value in today's regime."""
        regimes = self.today.regimes
        return jnp.ones(1) if regimes is None or grid is None else grid.start(regimes)

    def _noise(self, nodes: Array, scales: Array, time: ArrayLike, horizon: ArrayLike) -> Array:
        fastest = jax.lax.stop_gradient(jnp.sqrt(_MAX_VARIANCE / (horizon + 1e-12)))
        return jnp.minimum(self.vols(nodes, scales, time), fastest) * nodes[None]

    def dense_jumps(
        self,
        nodes: Float[Array, " n"],
        grid: FactorGrid | None,
        time: ArrayLike,
        horizon: ArrayLike,
        by_products: bool,
    ) -> Float[Array, "#m n n"]:
        """The generator's dense part, which is costly and adds no drift."""
        parts, total = self.model.parts(time), jnp.zeros((1, 1, 1))
        if parts.clock is not None:
            noise = self._noise(nodes, self.regime_chain(grid, time).vols, time, horizon)
            clocks = jnp.stack(jnp.broadcast_arrays(parts.clock.nu_up, parts.clock.nu_down))
            motion = nearest_neighbours(nodes, 0.0, noise**2)
            spliced = splice_jumps(*gamma_rates(motion, clocks.reshape(2, -1), by_products)).matrix
            drift = jnp.sum(spliced * (nodes[None] - nodes[:, None])[None], axis=-1)
            total = spliced + nearest_neighbours(nodes, -drift, 0.0).to_dense()
        if parts.jumps is not None:
            total += parts.jumps.matrix(nodes, max(_LEAST_ATOMS, nodes.size))[
                None
            ] * self._jump_speed(parts)
        return total

    def generator(
        self,
        nodes: Float[Array, " n"],
        grid: FactorGrid | None,
        time: ArrayLike,
        drift: ArrayLike,
        horizon: ArrayLike,
        extra_variance: ArrayLike,
        dense_jumps: Float[Array, "#m n n"] | None,
        top: ArrayLike | None = None,
    ) -> Product:
        """The generator at `time` on the `nodes` of spot, which grows at the rate `drift`.

        A plain diffusion may have padding after the node `top`.
        """
        chain = self.regime_chain(grid, time)
        noise = self._noise(nodes, chain.vols, time, horizon)
        variance = noise**2 if self.today.clock is None else jnp.zeros_like(noise)
        variance += jnp.atleast_2d(extra_variance)
        within: Banded | Dense = nearest_neighbours(nodes, drift * nodes, variance, top=top)
        if dense_jumps is not None:
            within = Dense(within.to_dense() + dense_jumps)
        if chain.vols.size == 1:
            return Product(within)
        if chain.coupling is None:
            return Product(within, chain.rates.to_dense())
        slope = chord_slope(nodes, noise)
        return Product(within, chain.rates.to_dense(), (chain.coupling.to_dense(), slope))

    def flow(
        self, nodes: Float[Array, " n"], grid: FactorGrid | None, time: ArrayLike, horizon: Array
    ) -> Flow:
        """The derivative along which spot's Brownian motion carries spot and its second factor."""
        chain = self.regime_chain(grid, time)
        coupling = None if chain.coupling is None else chain.coupling.to_dense()
        return Flow.of(nodes, self._noise(nodes, chain.vols, time, horizon), coupling)

    @broadcasting
    @mixing_complex
    def block(
        self, z: Complex[Array, ""], grid: FactorGrid | None, time: ArrayLike
    ) -> Banded | Dense:
        """A scale-free generator's action on (S / forward)^z, jumps apart: a matrix of regimes."""
        chain = self.regime_chain(grid, time)
        vols, rates = self.vols(jnp.ones(1), chain.vols, time)[:, 0], chain.rates
        if chain.coupling is not None:
            weights = z * (vols if isinstance(rates, Banded) else vols[:, None])
            rates = jax.tree.map(lambda own, mixed: own + weights * mixed, rates, chain.coupling)
        return plus_diagonal(rates, z * (z - 1) / 2 * vols**2)

    def jump_moments(self, z: Array, times: Array, lengths: Array) -> Complex[Array, " z"]:
        """The factor that jumps add to E (S / forward)^z, over the periods given."""
        if self.today.jumps is None:
            return jnp.ones_like(z)
        return jnp.exp(self.jump_exponent(z, times, lengths))

    @mixing_complex
    def jump_exponent(self, z: Array, times: Array, lengths: Array) -> Complex[Array, " z"]:
        """The log of `jump_moments`, for a model with jumps."""

        def exponent(time: Array) -> Array:
            parts = self.model.parts(time)
            return parts.jumps.exponent(z) * self._jump_speed(parts)  # type: ignore[union-attr]

        return jnp.sum(lengths[:, None] * jax.vmap(exponent)(times), axis=0)
