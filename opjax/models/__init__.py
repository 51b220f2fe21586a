"""Parameters to generators. The names here are the types that a trade file may use."""

from opjax.models.assets import CorrelatedAssets
from opjax.models.base import Composite, GammaClock
from opjax.models.credit import CreditPool, Shocks
from opjax.models.hybrid import Hybrid
from opjax.models.jumps import (
    ExponentialJumps,
    InverseGaussianJumps,
    LevyJumps,
    NormalJumps,
    TemperedStableJumps,
)
from opjax.models.lattice import LatticeModel
from opjax.models.levy import CGMY, NIG, Kou, Merton, VarianceGamma
from opjax.models.piecewise import Piecewise
from opjax.models.quanto import Quanto
from opjax.models.regimes import LognormalVol, Regimes, SquareRootVariance
from opjax.models.short_rate import CIR, Bessel, BlackKarasinski, HullWhite, Jacobi, Vasicek
from opjax.models.stochastic_vol import (
    SABR,
    Bates,
    GammaRegimes,
    Heston,
    HestonKou,
    RegimeSwitching,
    StochasticLocalVol,
)
from opjax.models.volatility import CEV, BlackScholes, Diffusion, LocalVol

__all__ = [
    "CEV",
    "CGMY",
    "CIR",
    "NIG",
    "SABR",
    "Bates",
    "Bessel",
    "BlackKarasinski",
    "BlackScholes",
    "Composite",
    "CorrelatedAssets",
    "CreditPool",
    "Diffusion",
    "ExponentialJumps",
    "GammaClock",
    "GammaRegimes",
    "Heston",
    "HestonKou",
    "HullWhite",
    "Hybrid",
    "InverseGaussianJumps",
    "Jacobi",
    "Kou",
    "LatticeModel",
    "LevyJumps",
    "LocalVol",
    "LognormalVol",
    "Merton",
    "NormalJumps",
    "Piecewise",
    "Quanto",
    "RegimeSwitching",
    "Regimes",
    "Shocks",
    "SquareRootVariance",
    "StochasticLocalVol",
    "TemperedStableJumps",
    "VarianceGamma",
    "Vasicek",
]
