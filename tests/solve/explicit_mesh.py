"""Prints the worst error of a batch that is sharded over an explicit axis of two devices."""

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)


def value(sigma):
    problem = fj.FBSDE(diffusion=sigma, terminal=jnp.sin, horizon=1.0)
    return fj.solve(problem, fj.Grid(0, 2 * np.pi, 8, periodic=True), 2).y(0.3)


sigmas, mesh = np.linspace(0.2, 0.4, 4), jax.make_mesh((2,), ("batch",))
sharded = jax.device_put(sigmas, jax.NamedSharding(mesh, jax.P("batch")))
values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(sharded)
assert len(values.sharding.device_set) == 2
exact = np.sin(0.3) * np.exp(-(sigmas**2) / 2)
print(abs(np.array([values, slopes]) - [exact, -sigmas * exact]).max())
