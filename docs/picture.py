"""Draws the README's picture: python docs/picture.py"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import fbsde_jax as fj

jax.config.update("jax_enable_x64", True)

problem = fj.FBSDE(
    diffusion=0.3,
    jumps=fj.Jumps(2.0, fj.Normal(-0.1, 0.2)),
    generator=lambda t, x, y, z, gamma: -0.05 * y + 0.1 * jnp.tanh(z) + 0.2 * gamma,
    terminal=jnp.sin,
    horizon=1.0,
)
region = -3.0, 3.0
solution = fj.tune(problem, region, 1e-6)(problem, save=[0.5, 1.0])
figure, axes = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained")
for ax, quantity in zip(axes, ("y", "z", "gamma"), strict=True):
    solution.plot(quantity, region=region, ax=ax)
for ax in axes[1:]:
    ax.get_legend().remove()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
