"""What importing the package does."""

import subprocess
import sys

import jaxtyping
import numpy as np
import pytest

from fbsde_jax._calibration.least_squares import magnitude


def test_importing_changes_no_setting_and_loads_no_plotting():
    unloaded = {"matplotlib", "xarray", "beartype", "optax"}
    check = f"not jax.config.jax_enable_x64 and not {unloaded} & set(sys.modules)"
    subprocess.run(
        [sys.executable, "-c", f"import sys, jax, fbsde_jax; assert {check}"], check=True
    )


def test_shapes_are_checked():
    with pytest.raises(jaxtyping.TypeCheckError):
        magnitude(np.ones((2, 2)))
