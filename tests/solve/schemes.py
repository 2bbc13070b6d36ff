"""The schemes that have public names, at settings that compile quickly."""

import pytest

import fbsde_jax as fj

SCHEMES = [
    fj.FourierScheme(),
    fj.FiniteDifferenceScheme(),
    fj.TensorScheme(mark_nodes=3, brownian_nodes=3),
]
every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
