"""Sample paths of (X, Y, Z, Γ)."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import loops
from .._base.arrays import xp
from .._base.boundary import entry_point, warn
from .._base.checks import as_count, as_floats, as_key, enforce, finite, surely
from .._base.chunks import in_chunks
from .._grid.grid import Grid
from .._problem.build import build_model
from .._problem.fbsde import FBSDE
from .._problem.feedback import Control, Controlled
from .._problem.marks import MarkLaw
from .._problem.model import JumpModel, Model
from .._problem.term import X
from .._solution.solution import Solution
from .._solve.reach import STILL
from .._tracing.keys import standard_key

_FEWEST_STEPS, _FEWEST_FED = 256, 16
_KEYS_PER_SOURCE = 3
_MOST_NUMBERS, _MOST_STEPS = 5 * 10**8, 10**7  # In the result, and of one path.
# For sizing chunks of paths: the nodes that a reading takes on each axis, and a path's other needs.
_NUMBERS_AT_ONCE, _READ, _OVERHEAD = 2**24, 12, 512


class Paths(NamedTuple):
    """The result of `sample_paths`. All but `t` begin with axes for the paths and the times.

    A path that has been absorbed is marked `stopped`. X and Y then stay as they were when it
    stopped, and Z and Γ are 0.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    gamma: Array
    stopped: Array


@entry_point
def sample_paths(
    problem: FBSDE | Controlled,
    solution: Solution,
    x0: Any,
    key: Array,
    count: int,
    *,
    substeps: int | None = None,
) -> Paths:
    """Simulate X from `x0` by Euler's method, and read Y, Z and Γ off `solution` along it.

    With feedback, X follows the best control or the coupling that `solution` gives.
    Where a path is off the grid its Y, Z and Γ are NaN, with a warning. Under infinite activity
    the jumps come from a quadrature of the measure, with the most frequent ones made Gaussian.

    Args:
        problem: The problem that `solution` solves.
        solution: It gives the times, so solve with `save="all"` or a list of them.
        x0: The starting point.
        key: A JAX random key.
        count: The number of paths.
        substeps: Euler steps between two saved times. By default, at least 256 in all.
    """
    if not isinstance(solution, Solution) or solution.status.ndim:
        raise TypeError(
            "`solution` must be the `Solution` of one problem. For more, use `jax.vmap`."
        )
    if not isinstance(solution.grid, Grid):
        raise TypeError("`sample_paths` needs a solution on a `Grid`, not on a `Cloud`.")
    intervals = len(solution.times) - 1
    if not intervals:
        raise ValueError('`solution` holds time 0 alone. Solve with `save="all"`.')
    x0, state = as_floats("x0", x0), solution.grid.state_shape
    if x0.shape != state:
        raise ValueError(f"`x0` must have x's shape, {state}, not {x0.shape}.")
    enforce([finite("x0", x0)])
    key = standard_key(as_key(key))
    substeps = -(-_FEWEST_STEPS // intervals) if substeps is None else substeps
    sizes = as_count("count", count), as_count("substeps", substeps)
    _check_size(solution, *sizes)
    if (model := build_model(problem, state)).feedback and intervals < _FEWEST_FED:
        message = f"The paths follow a solution that holds only {intervals + 1} times. Save more."
        warn(message)
    paths = _sample(model, solution, x0, key, *sizes)
    lost = xp.isnan(paths.y).reshape(count, -1).any(axis=1).sum()
    if surely(lost > 0):
        message = f"{lost} of {count} paths leave the grid, where their values are NaN. Widen it."
        warn(message)
    return paths


def _check_size(solution: Solution, count: int, substeps: int) -> None:
    times, (state, noise, value) = len(solution.times), solution._model.shapes
    numbers = count * times * (math.prod(state) + math.prod(value) * (2 + math.prod(noise)))
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"{count:,} paths at {times:,} times are {numbers:,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}. Lower `count` and call again with new keys, or save fewer times."
        )
    if (steps := substeps * (times - 1)) > _MOST_STEPS:
        raise ValueError(
            f"Each path would take {steps:,} steps, and the limit is {_MOST_STEPS:,}. Lower "
            "`substeps`."
        )


@eqx.filter_jit
def _sample(
    model: Model, solution: Solution, x0: Array, key: Array, count: int, substeps: int
) -> Paths:
    grid, times = solution.grid, solution.times
    lengths = jnp.repeat(jnp.diff(times) / substeps, substeps).reshape(-1, substeps)
    starts = times[:-1, None] + lengths * jnp.arange(substeps)

    def advance(
        carry: tuple[Array, Array], step: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (x, stopped_at), (t, h, key) = carry, step
        moved, stops = _euler_step(_fed(model, solution, t + h / 2, x), grid, t, h, x, key)
        running = stopped_at == jnp.inf
        return (
            jnp.where(running, moved, x),
            jnp.where(running & stops, t + h / 2, stopped_at),
        ), None

    def interval(carry: tuple[Array, Array], steps: tuple[Array, ...]) -> tuple[Any, Any]:
        carry = loops.scan(advance, carry, steps)[0]
        return carry, carry

    def path(key: Array) -> tuple[Array, ...]:
        start = x0.ravel(), jnp.full((), jnp.inf)
        intervals = starts, lengths, jax.random.split(key, starts.shape)
        later = loops.scan(interval, start, intervals)[1]
        x, stopped_at = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, later)
        return jax.vmap(observe)(times, x, stopped_at)

    def observe(t: Array, x: Array, stopped_at: Array) -> tuple[Array, ...]:
        x, stopped = _inside_walls(model, grid, t, x), stopped_at < jnp.inf
        point = x.reshape(grid.state_shape)
        y, z, gamma = solution.y(point, t), solution.z(point, t), solution.gamma(point, t)
        if model.box is not None:
            y = jnp.where(
                stopped, model.box.value(jnp.minimum(stopped_at, t), x).reshape(y.shape), y
            )
        return point, y, jnp.where(stopped, 0, z), jnp.where(stopped, 0, gamma), stopped

    numbers = starts.size + len(times) * _READ ** len(grid.shape) + _OVERHEAD
    chunk = max(_NUMBERS_AT_ONCE // numbers, 1)
    return Paths(times, *in_chunks(jax.vmap(path), [jax.random.split(key, count)], chunk))


def _fed(model: Model, solution: Solution, t: Array, x: Array) -> Model:
    """The model under the best control at (t, x), or coupled to the solution there."""
    if not model.feedback:
        return model
    solution, grid = dataclasses.replace(solution, _every_step=True), solution.grid
    periodic = np.array([axis.periodic for axis in grid.dimensions])
    x = jnp.where(periodic, x, jnp.clip(x, grid.lower, grid.upper)).reshape(grid.state_shape)
    if isinstance(model.feedback, Control):
        return model.feedback.member(model, solution.control(x, t))
    return model.feedback.member(model, (solution.y(x, t), solution.z(x, t), solution.gamma(x, t)))


def _euler_step(
    model: Model, grid: Grid, t: Array, h: Array, x: Array, key: Array
) -> tuple[Array, Array]:
    """The next point, and whether X stopped on the way."""
    noise_key, bridge_key, jump_key = jax.random.split(key, 3)
    seen, middle = _inside_walls(model, grid, t, x), t + h / 2
    diffusion = model.diffusion(middle, seen)
    noise = jnp.sqrt(h) * jnp.sum(diffusion * jax.random.normal(noise_key, diffusion.shape[1:]), 1)
    small, large = jnp.zeros_like(x), jnp.zeros_like(x)
    for i, jumps in enumerate(model.jumps):
        own_key = jax.random.fold_in(jump_key, _KEYS_PER_SOURCE + i) if i else jump_key
        parts = _jumps(jumps, grid, middle, h, seen, own_key)
        small, large = small + parts[0], large + parts[1]
    moved = x + h * model.drift(middle, seen) + noise + small
    if (box := model.box) is None:
        return moved + large, jnp.zeros((), bool)
    # A Brownian bridge may touch a side even though both of its ends are inside.
    sides, variance = jnp.stack([box.lower, box.upper]), h * jnp.sum(diffusion**2, axis=1)
    threshold = variance * jax.random.exponential(bridge_key, sides.shape) / 2
    touches = (x - sides) * (moved - sides) < threshold
    on_side = jnp.where(touches[0], box.lower, jnp.where(touches[1], box.upper, moved))
    moved = jnp.where(touches.any(), on_side, moved + large)
    return moved, touches.any() | jnp.any((moved < box.lower) | (moved > box.upper))


def _jumps(
    jumps: JumpModel, grid: Grid, t: Array, h: Array, x: Array, key: Array
) -> tuple[Array, Array]:
    """The continuous part of the jumps over a step, compensator included, and the rest."""
    count_key, marks_key, noise_key = jax.random.split(key, _KEYS_PER_SOURCE)
    span = jnp.max(grid.upper - grid.lower)
    nodes = 128 if jumps.infinite else 4 if jumps.marks.shape else 16
    marks, weights = jumps.marks.rule(nodes, span / 200, span)
    exposure = h * jumps.intensity(t, x)
    expected, sizes = exposure * weights, jax.vmap(lambda e: jumps.size(t, x, e))(marks)
    frequent = (expected > 1) & jumps.infinite
    counts = jnp.where(frequent, expected, 0)
    if jumps.infinite:
        counts += jnp.sqrt(counts) * jax.random.normal(noise_key, counts.shape)
    small = jnp.sum((counts - jumps.compensated * expected)[:, None] * sizes, axis=0)
    rare = jnp.where(frequent, 0, expected)

    def jump(index: Array, point: Array) -> Array:
        key = jax.random.fold_in(marks_key, index)
        law = jumps.marks
        mark = (
            law.sample(key, ())
            if isinstance(law, MarkLaw)
            else jax.random.choice(key, marks, p=rare)
        )
        return point + jumps.size(t, point, mark)

    return small, loops.fori_loop(0, jax.random.poisson(count_key, rare.sum()), jump, x) - x


def _inside_walls(model: Model, grid: Grid, t: Array, x: Array) -> Array:
    """Euler's method can overshoot an edge that X cannot pass, such as a variance of 0."""
    if not model.diffusion.degree(X):
        return x
    clipped = jnp.clip(x, grid.lower.ravel(), grid.upper.ravel())
    variance = model.horizon * jnp.sum(model.diffusion(t, clipped) ** 2, axis=1)
    is_wall = variance < (STILL * (grid.upper - grid.lower).ravel()) ** 2
    return jnp.where(is_wall, clipped, x)
