"""Option pricing: a thin layer over `FBSDE` and `tune`, in terms of spots and strikes."""

from ._contracts import American, Barrier, Bermudan, European
from ._fit import fit
from ._greeks import Greeks
from ._implied import implied_volatility
from ._market import Curve, Dividends
from ._models import (
    CGMY,
    NIG,
    Bates,
    BlackScholes,
    Heston,
    Kou,
    LocalVolatility,
    Merton,
    VarianceGamma,
)
from ._pricing import Pricer, greeks, price, problem

__all__ = [
    "CGMY",
    "NIG",
    "American",
    "Barrier",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Curve",
    "Dividends",
    "European",
    "Greeks",
    "Heston",
    "Kou",
    "LocalVolatility",
    "Merton",
    "Pricer",
    "VarianceGamma",
    "fit",
    "greeks",
    "implied_volatility",
    "price",
    "problem",
]
