"""The nodes of `TensorScheme`, and where the forward process takes a point at each of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.precision import full_precision
from ..._base.quadrature import Rule
from ..._problem.model import JumpModel, Model
from ..._space.jumps.rules import MarkRule


def sole_source(model: Model) -> JumpModel | None:
    """This scheme takes one source of jumps at most."""
    return next(iter(model.jumps), None)


class Tensor(NamedTuple):
    """Every combination of Brownian node, jump count, marks and jump times."""

    normals: np.ndarray  # (nodes, dimensions)
    jumps: np.ndarray  # (nodes,): how many
    marks: np.ndarray  # (nodes, most jumps): indices into the marks' rule
    times: np.ndarray  # (nodes, most jumps): fractions of the step
    weights: np.ndarray  # (nodes,): those of the normals and the times

    @property
    def happens(self) -> np.ndarray:
        return np.arange(self.marks.shape[1]) < self.jumps[:, None]


def build_tensor(brownian: Rule, jump_time: Rule, marks: int, most: int) -> Tensor:
    (normals, normal_weights), (times, time_weights) = brownian, jump_time
    blocks = []
    for count in range(most + 1):
        shape = (len(normals), *(marks,) * count, *(len(times),) * count)
        index = np.indices(shape).reshape(len(shape), -1).T
        normal, mark, time = index[:, 0], index[:, 1 : count + 1], index[:, count + 1 :]
        padded = lambda part, count=count: np.pad(part, ((0, 0), (0, most - count)))
        weights = normal_weights[normal] * time_weights[time].prod(axis=1)
        blocks.append(
            (
                normals[normal],
                np.full(len(index), count),
                padded(mark),
                padded(times[time]),
                weights,
            )
        )
    return Tensor(*map(np.concatenate, zip(*blocks, strict=True)))


class Dynamics(NamedTuple):
    model: Model
    rule: MarkRule
    compensated_rate: Array

    def sizes(self, t: Array, x: Array) -> Array:
        """The jump at each of the rule's marks."""
        jumps = sole_source(self.model)
        return jax.vmap(lambda e: jumps.size(t, x, e) if jumps else 0 * x)(self.rule.marks)

    def drift(self, t: Array, x: Array) -> Array:
        """The drift between jumps."""
        if not any(jumps.compensated for jumps in self.model.jumps):
            return self.model.drift(t, x)
        mean = jnp.sum(self.rule.weights[0][:, None] * self.sizes(t, x), axis=0)
        return self.model.drift(t, x) - self.compensated_rate * mean


def euler_step(dynamics: Dynamics, tensor: Tensor, t: Array, h: Array, x: Array) -> Array:
    drift, diffusion = dynamics.drift(t, x), dynamics.model.diffusion(t, x)
    # As a product, since XLA would fuse a sum, coefficients and all, into the reading of each node.
    moves = jnp.column_stack([h * drift, jnp.sqrt(h) * diffusion])
    diffused = jnp.dot(np.insert(tensor.normals, 0, 1, axis=1), moves.T, precision=full_precision())
    jumps = jnp.sum(dynamics.sizes(t, x)[tensor.marks] * tensor.happens[..., None], axis=1)
    return x + (diffused + jumps)


def taylor_step(dynamics: Dynamics, tensor: Tensor, t: Array, h: Array, x: Array) -> Array:
    """Half a step of diffusion, the jumps one after another, and the other half."""

    def at_node(normals: Any, marks: Any, happens: Any) -> Array:
        point = _diffuse(dynamics, t, h / 2, x, normals[0])
        if jumps := sole_source(dynamics.model):
            for mark, counted in zip(dynamics.rule.marks[marks], happens, strict=True):
                point += counted * jumps.size(t + h / 2, point, mark)
        return _diffuse(dynamics, t + h / 2, h / 2, point, normals[1])

    return jax.vmap(at_node)(jnp.asarray(tensor.normals), tensor.marks, tensor.happens)


def _diffuse(dynamics: Dynamics, t: Array, h: Array, x: Array, normal: Array) -> Array:
    """The simplified weak Taylor step of order 2, with its derivatives from autodiff."""
    both = lambda t, x: jnp.stack([dynamics.drift(t, x), dynamics.model.diffusion(t, x)[:, 0]])
    drift, diffusion = both(t, x)
    across = lambda x: jax.jvp(lambda x: both(t, x), (x,), (diffusion,))[1]
    by_noise, curvature = jax.jvp(across, (x,), (diffusion,))
    by_time = jax.jvp(both, (t, x), (jnp.ones_like(t), drift))[1] + curvature / 2
    w = jnp.sqrt(h) * normal
    second = by_noise[1] * (w**2 - h) + (by_noise[0] + by_time[1]) * w * h + by_time[0] * h**2
    return x + h * drift + w * diffusion + second / 2
