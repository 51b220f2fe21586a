"""From a spot model's parts to its generator, and to the region that spot can reach."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from opjax.generators.base import Banded, Dense
from opjax.generators.product import Product
from opjax.generators.subordination import gamma_clock, splice_jumps
from opjax.lattice.differences import central_bands
from opjax.models.base import AbstractSpotModel, Composite, VolShifted
from opjax.models.regimes import Reach, RegimeChain
from opjax.models.volatility import BlackScholes, Diffusion, LocalVol

_TAIL = 11.0  # the lattice leaves out paths of chance exp(-_TAIL)
_FARTHEST = 12.0  # in log spot; beyond it a martingale's payoffs are linear to 1e-5
_MAX_VARIANCE = 1e4  # over the horizon; a state that moves faster is left at once anyway


class Spread(NamedTuple):
    """How far log spot strays from its drift before a horizon."""

    down: Array
    up: Array
    width: Array
    regimes: Reach | None


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """A spot model as the pricing methods see it."""

    model: AbstractSpotModel

    @property
    def today(self) -> Composite:
        return self.model.parts(0.0)

    @property
    def is_scale_free(self) -> bool:
        """Whether returns have the same law from every spot."""
        return isinstance(self.today.diffusion, BlackScholes | None) and self.today.clock is None

    @property
    def has_dense_jumps(self) -> bool:
        """Whether spot can jump, which makes its generator dense."""
        return self.today.jumps is not None or self.today.clock is not None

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
            cuts = jnp.concatenate([cuts, horizon * np.arange(1, 8) / 8])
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
        is_pure = parts.diffusion is None and parts.regimes is None
        if not (is_pure and isinstance(self.model, VolShifted)) or parts.jumps is None:
            return 1.0
        sizes, rates = parts.jumps.atoms(64)
        return jnp.maximum(1 + self.model.shift / jnp.sqrt(jnp.sum(rates * sizes**2)), 0) ** 2

    def regime_nodes(self, spread: Spread, cells: int) -> tuple[Array, Float[Array, " m"]]:
        """The nodes of the second factor, and the row that reads today's state from them."""
        regimes = self.today.regimes
        if regimes is None or spread.regimes is None:
            return jnp.zeros(1), jnp.ones(1)
        nodes = regimes.nodes(spread.regimes, cells)
        return nodes, regimes.start(nodes)

    def regime_chain(self, regime_nodes: Array, time: ArrayLike) -> RegimeChain:
        regimes = self.model.parts(time).regimes
        if regimes is None:
            return RegimeChain(jnp.ones(1), Dense(jnp.zeros((1, 1))), None)
        return regimes.chain(regime_nodes)

    def _noise(self, nodes: Array, scales: Array, time: ArrayLike, horizon: ArrayLike) -> Array:
        fastest = jax.lax.stop_gradient(jnp.sqrt(_MAX_VARIANCE / (horizon + 1e-12)))
        return jnp.minimum(self.vols(nodes, scales, time), fastest) * nodes

    def leaps(
        self, nodes: Float[Array, " n"], regime_nodes: Array, time: ArrayLike, horizon: ArrayLike
    ) -> Float[Array, "#m n n"] | None:
        """The generator's dense part, if it has one. It is costly, and adds no drift."""
        parts, total = self.model.parts(time), None
        if parts.clock is not None:
            noise = self._noise(nodes, self.regime_chain(regime_nodes, time).vols, time, horizon)
            motion = Banded(central_bands(nodes, 0.0, noise**2))
            clocks = jnp.stack(jnp.broadcast_arrays(parts.clock.nu_up, parts.clock.nu_down))
            rising, falling = gamma_clock(motion, clocks.reshape(2, -1)).matrix
            spliced = splice_jumps(Dense(rising), Dense(falling)).matrix
            drift = jnp.sum(spliced * (nodes - nodes[:, None]), axis=-1)
            total = spliced + Banded(central_bands(nodes, -drift, 0.0)).to_dense()
        if parts.jumps is not None:
            jumps = parts.jumps.matrix(nodes, max(48, nodes.size))[None] * self._jump_speed(parts)
            total = jumps if total is None else total + jumps
        return total

    def generator(
        self,
        nodes: Float[Array, " n"],
        regime_nodes: Float[Array, " m"],
        time: ArrayLike,
        drift: ArrayLike,
        horizon: ArrayLike,
        extra_variance: ArrayLike = 0.0,
        leaps: Float[Array, "#m n n"] | None = None,
    ) -> Product:
        """The generator at `time` on the `nodes` of spot, which grows at the rate `drift`.

        Pass `leaps` if they are the same at all times, to save building them again.
        """
        chain = self.regime_chain(regime_nodes, time)
        noise = self._noise(nodes, chain.vols, time, horizon)
        variance = noise**2 if self.today.clock is None else jnp.zeros_like(noise)
        within: Banded | Dense
        within = Banded(central_bands(nodes, drift * nodes, variance + extra_variance))
        leaps = self.leaps(nodes, regime_nodes, time, horizon) if leaps is None else leaps
        if leaps is not None:
            within = Dense(within.to_dense() + leaps)
        if regime_nodes.size == 1:
            return Product(within)
        if chain.coupling is None:
            return Product(within, chain.rates.to_dense())
        inner = (np.arange(nodes.size) > 0) & (np.arange(nodes.size) < nodes.size - 1)
        slope = Banded(central_bands(nodes, jnp.where(inner, noise, 0), 0.0))
        return Product(within, chain.rates.to_dense(), (chain.coupling.to_dense(), slope))

    def blocks(
        self, z: Complex[Array, " z"], regime_nodes: Float[Array, " m"], time: ArrayLike
    ) -> tuple[Banded | Dense, Complex[Array, " z"]]:
        """A scale-free generator's action on (S / forward)^z: a regime block, plus a number."""
        chain, jumps = self.regime_chain(regime_nodes, time), self._jump_exponent(z, time)
        vols = self.vols(jnp.ones(1), chain.vols, time)[:, 0]
        diagonal = (z * (z - 1) / 2)[:, None] * vols**2
        if isinstance(chain.rates, Dense):
            return Dense(chain.rates.matrix + diagonal[..., None] * jnp.eye(vols.size)), jumps
        bands = chain.rates.bands + jnp.where(np.arange(3)[:, None] == 1, diagonal[:, None], 0)
        if chain.coupling is not None:
            bands += z[:, None, None] * (vols * chain.coupling.bands)
        return Banded(bands), jumps

    def jump_moments(self, z: Array, times: Array, lengths: Array) -> Complex[Array, " z"]:
        """The factor that jumps add to E (S / forward)^z, over the periods given."""
        if self.today.jumps is None:
            return jnp.ones_like(z)
        exponents = jax.vmap(lambda time: self._jump_exponent(z, time))(times)
        return jnp.exp(jnp.sum(lengths[:, None] * exponents, axis=0))

    def _jump_exponent(self, z: Array, time: ArrayLike) -> Complex[Array, " z"]:
        parts = self.model.parts(time)
        if parts.jumps is None:
            return jnp.zeros_like(z)
        return parts.jumps.exponent(z) * self._jump_speed(parts)

    def spread(self, spot: Array, horizon: Array, period: Array | None = None) -> Spread:
        """Where a lattice must reach from `spot`, or within any one `period` of that length.

        It carries no gradient.
        """
        model, spot, horizon, period = jax.lax.stop_gradient((self.model, spot, horizon, period))
        return Dynamics(model)._spread(spot, horizon + 1e-12, period)

    def _spread(self, spot: Array, horizon: Array, period: Array | None) -> Spread:
        times, lengths = self.periods(horizon)
        shares = lengths / horizon
        scales, reach = jnp.ones(2), None
        if self.today.regimes is not None:
            each = jax.vmap(lambda t: self.model.parts(t).regimes.reach(horizon))(times)  # type: ignore[union-attr]
            is_live = lengths > 0
            reach = Reach(
                jnp.min(each.lower, where=is_live, initial=jnp.inf),
                jnp.max(each.upper, where=is_live, initial=-jnp.inf),
                jnp.min(each.center, where=is_live, initial=jnp.inf),
                *(jnp.sqrt(shares @ field**2) for field in each[3:]),
            )
            scales = jnp.stack([reach.typical_vol, reach.tail_vol])
        smallest = float(jnp.finfo(spot.dtype).eps) ** (1 / 3)
        down, up, width = self._diffusion_spread(spot, times, lengths, scales)
        if period is not None:  # one period may have all the variance, and any may have a jump
            extra = 4.0 if self.model.breaks().size else 1.6 if reach is None else 1.0
            down, up = (
                side * jnp.minimum(extra * jnp.sqrt(period / horizon), 1.1) for side in (down, up)
            )
        if self.today.jumps is not None:
            share = 1.0 if period is None else jnp.maximum(period / horizon, 1e-6)
            down, up, width = self._with_jumps(down, up, width, times, lengths, share)
        down, up = (jnp.clip(side, 5 * smallest, _FARTHEST) for side in (down, up))
        return Spread(down, up, jnp.clip(width, smallest, 1.5), reach)

    def _diffusion_spread(
        self, spot: Array, times: Array, lengths: Array, scales: Array
    ) -> tuple[Array, Array, Array]:
        """Distances down and up that hold the tails, counted in local deviations."""
        offsets = np.concatenate([[0], np.geomspace(1e-5, _FARTHEST, 100)])
        probes = np.zeros(1) if self.is_scale_free else np.concatenate([-offsets, offsets])

        def variance_at(time: Array) -> Array:
            parts = self.model.parts(time)
            if parts.diffusion is None:
                return jnp.full(probes.size, float(parts.regimes is not None))
            vols = jnp.atleast_2d(parts.diffusion.local_vol(spot * np.exp(probes), time))
            return jnp.minimum(vols.max(axis=0), 1e15) ** 2

        deviations = jnp.sqrt(jnp.sum(lengths[:, None] * jax.vmap(variance_at)(times), axis=0))
        score = np.sqrt(2 * _TAIL)
        added = jnp.maximum(self.model.shift, 0) if isinstance(self.model, VolShifted) else 0.0
        added *= jnp.sqrt(lengths.sum())
        width, tail = scales * deviations[0] + added
        if self.is_scale_free:
            return score * tail + tail**2 / 2, score * tail + tail**2 / 2, width
        clock = self.today.clock
        if clock is not None:
            nu = jnp.maximum(clock.nu_up.max(), clock.nu_down.max())
            score = jnp.sqrt(score**2 + _TAIL**2 * nu / (2 * lengths.sum()))
        slowness = 1 / (scales[1] * deviations.reshape(2, -1) + added + 1e-12)
        crossed = jnp.cumsum((slowness[:, 1:] + slowness[:, :-1]) / 2 * np.diff(offsets), axis=1)
        if isinstance(self.today.diffusion, LocalVol):
            # A fitted vol at spot swings with every quote. The average over a deviation, rounded,
            # keeps the lattice still, so that a refit moves the price as its gradient says.
            root = jnp.sqrt(lengths.sum())
            tail = jax.vmap(lambda row: jnp.interp(1.0, row, offsets[1:]))(crossed).mean()
            tail = root * 2 ** (jnp.round(2 * jnp.log2(tail / root)) / 2)
            width = tail * scales[0] / (scales[1] + 1e-12)
        is_short = crossed < score + tail / 2
        down, up = jnp.asarray(offsets)[jnp.minimum(is_short.sum(axis=1) + 1, offsets.size - 1)]
        return down, up, width

    def _with_jumps(
        self, down: Array, up: Array, width: Array, times: Array, lengths: Array, share: ArrayLike
    ) -> tuple[Array, Array, Array]:
        """The same with jumps, for any one of the periods that each take `share` of the time."""
        sizes, rates = jax.vmap(lambda t: self.model.parts(t).jumps.atoms(48))(times)  # type: ignore[union-attr]
        sizes, counts = sizes.ravel(), (lengths[:, None] * rates).ravel() * share
        scan = np.geomspace(0.25, 4e3, 48)
        # Chernoff's bound on each tail; the upper one is weighted by spot.
        z = jnp.asarray(np.stack([-scan, 1 + scan])[..., None])

        def excess(x: Array) -> Array:
            return jnp.where(jnp.abs(x) < 1e-3, x**2 / 2, jnp.expm1(jnp.minimum(x, 60)) - x)

        cumulant = jnp.sum(counts * (excess(z * sizes) - z * excess(sizes)), axis=-1)
        jumps_down, jumps_up = jnp.min((cumulant + _TAIL - jnp.log(share)) / scan, axis=1)
        # The law's core is as wide as the longest wave that has lost 40% of its height.
        waves = scan[:, None] * sizes
        damping = jnp.sum(counts * waves**2 / (2 + waves**2), axis=1) + (scan * width) ** 2 / 2
        core = 1 / jnp.exp(jnp.interp(0.5, damping, np.log(scan)))
        floor = 0.1 * jnp.sqrt(jnp.sum(counts * sizes**2))
        return jnp.hypot(down, jumps_down), jnp.hypot(up, jumps_up), jnp.maximum(core, floor)
