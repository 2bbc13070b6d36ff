"""A jitted solve on 36,864 points against its closed form. Prints the largest error."""

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax as fj

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sigma = np.array([[0.5, 0.1], [0.2, 0.4]])
    problem = fj.FBSDE(
        diffusion=lambda t, x: sigma + 0 * x[0],
        generator=lambda t, x, y, z, gamma: jnp.sum(sigma.T @ z),
        terminal=lambda x: jnp.sin(x.sum()),
        horizon=0.1,
    )
    grid = fj.Grid([0, 0], 2 * np.pi, 192, periodic=True)
    solution = jax.jit(lambda grid: fj.solve(problem, grid, 8))(grid)
    z = sigma.sum(axis=0)
    expected = np.sin(grid.nodes.sum(-1) + 0.1 * np.sum(sigma.T @ z)) * np.exp(-0.05 * z @ z)
    print(abs(solution.y_values[0] - expected).max())
