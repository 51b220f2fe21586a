"""Laws of a non-negative X fitted to its raw moments, and their capped expectations.

Every fit acts elementwise, so one call serves all bridges. Where the variance is lost in round-off
(or the mean is 0), X is taken to be constant.
"""

import abc
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtr
from jaxtyping import Array, ArrayLike, Float

from opjax._fields import NON_NEGATIVE, REAL, Checked, Domain, Rule, is_valid, number
from opjax.generators.inputs import as_inexact, in_domain, require

_MAX_SHAPE = 1e5  # A gamma law of higher shape is all but normal, and slow to evaluate.


def _moment(domain: Domain = NON_NEGATIVE) -> Array:
    return number(domain, ndim=(0, 1, 2, 3))


class AbstractFit(Checked):
    """A law with the raw moments m1 = E X and m2 = E X^2."""

    m1: eqx.AbstractVar[Array]
    m2: eqx.AbstractVar[Array]

    def field_rules(self) -> Iterable[Rule]:
        yield self.m1.shape == self.m2.shape, "m1 and m2 must have one shape"
        yield self.m2 >= self.m1**2 * (1 - 1e-4), "m2 must be at least m1^2; pass raw moments"

    @abc.abstractmethod
    def _capped(self, spread: Array, cap: Array, power: float) -> Array:
        """E min(X, cap)^power for X scaled to mean 1 and variance `spread`."""

    def capped_mean(self, cap: ArrayLike = np.inf) -> Float[Array, "..."]:
        """E min(X, cap)."""
        return _expectation(self, _checked_cap(cap), 1.0)

    def capped_root(self, cap: ArrayLike = np.inf) -> Float[Array, "..."]:
        """E sqrt(min(X, cap))."""
        return _expectation(self, _checked_cap(cap), 0.5)


def _checked_cap(cap: ArrayLike) -> Array:
    limit = as_inexact("cap", cap)
    return limit * require(limit > 0, "cap must be above 0")


def _scale(mean: Array) -> Array:
    return jnp.where(mean > jnp.finfo(mean.dtype).tiny ** 0.2, mean, 1)


@eqx.filter_jit
def _expectation(fit: AbstractFit, cap: Array, power: float) -> Array:
    mean = _scale(fit.m1)
    spread = fit.m2 / mean**2 - 1
    constant = (mean != fit.m1) | (spread < 1000 * jnp.finfo(mean.dtype).eps)
    ratio = jnp.minimum(cap, 1e12 * mean) / mean
    random = fit._capped(jnp.where(constant, 1, spread), ratio, power)
    value = mean**power * jnp.where(constant, jnp.minimum(ratio, 1) ** power, random)
    return jnp.where(mean == fit.m1, value, 0) * jnp.where(is_valid(fit), 1, jnp.nan)


def _capped_lognormal(spread: Array, cap: Array, power: float) -> Array:
    s = jnp.sqrt(jnp.log1p(spread))
    x = jnp.log(cap) / s + s / 2
    return jnp.exp(power * (power - 1) * s**2 / 2) * ndtr(x - power * s) + cap**power * ndtr(-x)


def _capped_gamma(spread: Array, cap: Array, power: float) -> Array:
    k = jnp.minimum(1 / spread, _MAX_SHAPE)
    below = jnp.exp(gammaln(k + power) - gammaln(k)) / k**power * gammainc(k + power, cap * k)
    value = below + cap**power * gammaincc(k, cap * k)
    return jnp.where(k < _MAX_SHAPE, value, _capped_lognormal(spread, cap, power))


class ChiSquareFit(AbstractFit):
    """The scaled chi-square (gamma) law of shape m1^2 / v and scale v / m1, for v = m2 - m1^2.

    >>> round(float(ChiSquareFit(0.04, 0.002).capped_mean(0.05)), 8)
    0.03563156
    """

    m1: Array = _moment()
    m2: Array = _moment()

    def _capped(self, spread: Array, cap: Array, power: float) -> Array:
        return _capped_gamma(spread, cap, power)


class LognormalFit(AbstractFit):
    """The lognormal law whose logarithm has variance log(m2 / m1^2)."""

    m1: Array = _moment()
    m2: Array = _moment()

    def _capped(self, spread: Array, cap: Array, power: float) -> Array:
        return _capped_lognormal(spread, cap, power)


class PearsonFit(AbstractFit):
    """Pearson's type III: a + b Gamma(k), which matches m3 = E X^3 too; b takes the skew's sign.

    With next to no skew it is `ChiSquareFit`. The square root counts any mass below 0 as at 0.
    """

    m1: Array = _moment()
    m2: Array = _moment()
    m3: Array = _moment(REAL)

    def _capped(self, spread: Array, cap: Array, power: float) -> Array:
        third = self.m3 / _scale(self.m1) ** 3 - 3 * spread - 1
        noise = 100 * jnp.finfo(spread.dtype).eps
        skewed = (third**2 * _MAX_SHAPE > 4 * spread**3) & (abs(third) > noise)
        b = jnp.where(skewed, third / (2 * spread), spread)
        k = jnp.where(skewed, spread / b**2, 1)
        shifted = _pearson_mean(b, k, cap) if power == 1 else _pearson_root(b, k, cap)
        return jnp.where(skewed, shifted, _capped_gamma(spread, cap, power))


def _above(b: Array, k: Array, shape: Array, level: Array) -> Array:
    """P(1 - b k + b Gamma(shape) > level)."""
    z = (level - 1) / b + k
    inside = z > 0
    safe = jnp.where(inside, z, 1)
    tail = jnp.where(b > 0, gammaincc(shape, safe), gammainc(shape, safe))
    return jnp.where(inside, tail, (b > 0).astype(tail.dtype))


def _pearson_mean(b: Array, k: Array, cap: Array) -> Array:
    over = _above(b, k, k, cap)
    return (1 - b * k) * (1 - over) + b * k * (1 - _above(b, k, k + 1, cap)) + cap * over


def _pearson_root(b: Array, k: Array, cap: Array) -> Array:
    """The integral of P(X > u^2) over u, by the tanh-sinh rule, which bears the edge's cusp."""
    tail = 10 * jnp.sqrt(k)
    ends = 1 + b * jnp.maximum(-tail, -k), 1 + b * (tail + 35)
    floor = jnp.finfo(b.dtype).tiny ** 0.5
    low, high = (jnp.sqrt(jnp.clip(f(*ends), floor, cap)) for f in (jnp.minimum, jnp.maximum))
    grid, step = np.linspace(-3, 3, 193, retstep=True)
    angle = np.pi / 2 * np.sinh(grid)
    rule = (1 + np.tanh(angle)) / 2, step * np.pi / 4 * np.cosh(grid) / np.cosh(angle) ** 2

    def term(share: Array, weight: Array) -> Array:
        return weight * _above(b, k, k, (low + (high - low) * share) ** 2)

    return low + (high - low) * jax.vmap(term)(*(jnp.asarray(a, b.dtype) for a in rule)).sum(0)


def ratio_fit(moments: ArrayLike) -> LognormalFit:
    """The law of X / Y when (X, Y) is bivariate lognormal with `moments[j, k]` = E X^j Y^k.

    `moments` is what `bridge_moments` gives for a pair at order (2, 2). Where X or Y has mean 0
    the ratio is 0.
    """
    m = in_domain("moments", moments, NON_NEGATIVE)
    require(
        m.ndim >= 2 and min(m.shape[:2]) >= 3, "moments must reach order 2 on its first two axes"
    )
    a, b, aa, bb, ab = m[1, 0], m[0, 1], m[2, 0], m[0, 2], m[1, 1]
    live = (_scale(a) == a) & (_scale(b) == b) & (ab > 0)
    a, b, aa, bb, ab = (jnp.where(live, value, 1) for value in (a, b, aa, bb, ab))
    mean = jnp.where(live, (a / b) ** 2 * bb / ab, 0)
    return LognormalFit(mean, mean**2 * (aa / ab) * (bb / ab))
