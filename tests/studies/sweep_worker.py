"""Runs sweeps under a layout of devices that must be fixed before JAX starts.

    python -m tests.studies.sweep_worker devices OUTPUT   four virtual devices in one process
    python -m tests.studies.sweep_worker hosts OUTPUT     two processes with two devices each

`hosts` opens sockets, so it refuses to run unless loopback is the only network interface.
"""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType
from jax.tree_util import Partial

import fbsde_jax as fj
from fbsde_jax import sweep

INTENSITIES = np.linspace(0.0, 3.0, 23)


def price(intensity):
    problem = fj.FBSDE(
        diffusion=0.3,
        jumps=fj.Jumps(intensity, fj.Normal(-0.1, 0.2)),
        generator=lambda t, x, y, z, gamma: jnp.tanh(y * z) + 0.2 * gamma,
        terminal=jnp.sin,
        horizon=1.0,
    )
    return fj.solve(problem, fj.Grid(-np.pi, np.pi, 32, periodic=True), 8).y(0.5)


# Hosts differ from devices only in how data travel, which a function that compiles fast shows too.
FUNCTIONS = {"devices": price, "hosts": lambda x: jnp.stack([x, jnp.exp(x)])}


def run(mode, output):
    values = sweep(FUNCTIONS[mode], INTENSITIES, chunk_size=2)
    owners = sweep(lambda _: jax.lax.axis_index("batch"), INTENSITIES, chunk_size=2)
    np.savez(output, values=values, owners=owners)


def on_the_callers_devices():
    """Arrays that are committed to a device or made under a mesh, passed in or closed over."""
    x, scale = np.arange(9.0), lambda weights, a: a * weights.sum()
    committed = jax.device_put(np.ones(4), jax.devices()[2])
    np.testing.assert_array_equal(sweep(Partial(scale, committed), x), 4 * x)
    np.testing.assert_array_equal(sweep(lambda a: scale(committed, a), x), 4 * x)
    for kind in (AxisType.Explicit, AxisType.Auto):
        with jax.set_mesh(jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))):
            sharded, key = jax.device_put(np.ones(4), jax.P("rows")), jax.random.key(0)
            owners = sweep(lambda _: jax.lax.axis_index("batch"), sharded)
            np.testing.assert_array_equal(owners, range(4))
            np.testing.assert_array_equal(sweep(Partial(scale, sharded), x), 4 * x)
            draw = lambda i, key=key: jax.random.fold_in(key, i)
            keys = sweep(draw, range(3), chunk_size=2), jax.vmap(draw)(np.arange(3))
            np.testing.assert_array_equal(*map(jax.random.key_data, keys))
            fit = fj.calibrate(Partial(jnp.multiply, sharded), 1.0, [2, 2, 2, 2])
            np.testing.assert_allclose(fit.params, 2)


def host(output, rank):
    address = "127.0.0.1:29500"
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=60,
    )
    run("hosts", f"{output}{rank}")
    heat = lambda sigma: fj.FBSDE(diffusion=sigma, terminal=jnp.cos, horizon=1.0)
    sigma = np.linspace(0.1, 1.0, 150)
    batch = fj.solve_batch(heat, sigma, 0.0, 1e-4)
    np.testing.assert_allclose(batch.y, np.exp(-(sigma**2) / 2), rtol=0, atol=1e-4)
    own = INTENSITIES + rank
    np.testing.assert_array_equal(sweep(jnp.negative, own, devices=jax.local_devices()), -own)
    with np.testing.assert_raises_regex(ValueError, "differs between processes"):
        sweep(jnp.negative, own)


def launch_hosts(output):
    command = [sys.executable, "-m", "tests.studies.sweep_worker", "host", output]
    processes = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        sys.exit(any([process.wait(timeout=200) for process in processes]))  # noqa: C419
    finally:
        for process in processes:
            process.kill()


if __name__ == "__main__":
    mode, output, *rank = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4 if mode == "devices" else 2)
    if mode == "devices":
        run(mode, f"{output}0")
        on_the_callers_devices()
    elif [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("Run this inside a network namespace that has only loopback.")
    elif mode == "hosts":
        launch_hosts(output)
    else:
        host(output, int(rank[0]))
