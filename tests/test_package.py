"""What importing the package does."""

import subprocess
import sys


def test_importing_changes_no_setting_and_loads_no_plotting():
    check = "not jax.config.jax_enable_x64 and not {'matplotlib', 'xarray'} & set(sys.modules)"
    subprocess.run(
        [sys.executable, "-c", f"import sys, jax, fbsde_jax; assert {check}"], check=True
    )
