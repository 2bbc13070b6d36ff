"""Expectations on three points, for one state that diffuses.

v solves ∂v/∂s = L v + F over the step, and stays above the obstacle all the while. Solving for both
at once keeps order 2 in time at a free boundary. Weighting the rates of three nodes gives order 4
in space, or about 2.5 there. Two implicit stages with one matrix take the step, and jumps are
explicit in both.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import loops
from ..._base.checks import fresh
from ..._base.compiling import to_host
from ..._base.errors import Status
from ..._grid.box import open_sides
from ..._grid.grid import Grid, mesh
from ..._grid.interpolation import interpolate
from ..._problem.model import JumpModel, Model, T, X
from ..differences.sides import Sides
from ..interface import Expectation, Expected, Later, LineScheme, Operator, Scheme, once_unless
from . import tails
from .bands import Band, compact, slope
from .even import beside
from .floors import Floors
from .sweeps import both_ways, factor, larger

_IMPLICIT = 1 - 0.5**0.5  # The share of the step, in either stage.


class _Stage(NamedTuple):
    """The weights of Ascher, Ruuth and Spiteri's method (2, 2, 2)."""

    left: Any  # The share of the step that remains after it.
    on_change: Any  # The last stage's.
    on_earlier: Any  # The explicit rate of the last stage,
    on_latest: Any  # and of this one.


_STAGES = _Stage(
    np.array([1 - _IMPLICIT, 0]),
    np.array([0, 1 / _IMPLICIT - 1]),
    np.array([0, _IMPLICIT - 0.5 / _IMPLICIT]),
    np.array([_IMPLICIT, 0.5 / _IMPLICIT]),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompactScheme(LineScheme):
    """Three-point differences that solve for a free boundary. `tune` picks it."""

    peaked: bool = True  # Whether the obstacle may peak or jump between nodes.

    _meets_obstacle = True

    def unsupported(self, model: Model) -> str | None:
        if model.feedback or model.drift.may_jump() or model.diffusion.may_jump():
            return "control, coupling, or coefficients that jump in x"
        if model.jumps and model.forward_depends_on(X):
            return "jumps with coefficients that depend on x"
        if not all(each.plain and type(each.marks) in tails.OVERSHOOTS for each in model.jumps):
            return "these `jumps`"
        if model.jumps and model.box and (model.american or model.box.value.degree(X)):
            return "jumps out of `absorbing` to a value that varies, or under an obstacle"
        return None

    def objection(self, model: Model, grid: Grid) -> str | None:
        if model.jumps and model.box and grid.dimensions[0].grading is not None:
            return "jumps out of a graded grid"
        return super().objection(model, grid)

    def room(self, model: Model) -> tuple[int, int]:
        return (1024, 3) if model.american else (512, 4)

    def floats(self, model: Model, grid: Grid) -> int:
        return 64 * model.terminal.shape[0] * grid.size

    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        return _Compact(model, grid, self.peaked)

    def _sharing(self, model: Model, grid: Grid) -> tuple[Scheme, Model]:
        (axis,) = to_host(grid.dimensions)
        if not model.jumps or axis.grading is None:
            return self, model
        first = dataclasses.replace(model.jumps[0], listed=beside(axis))
        return self, dataclasses.replace(model, jumps=(first, *model.jumps[1:]))

    def grades_steps(self, model: Model) -> bool:
        return True


class _Generator(NamedTuple):
    """L = (1 + mass)⁻¹·local + outward + jumps."""

    mass: Band
    local: Band
    outward: Band  # A drift across an open edge.
    jumps: tails.Kernel | None
    stopped: Array  # The nodes that take the box's value, and spare ones.
    swept: list[list[Array]]  # The mass and the local part, on the node behind and on that ahead.


class _Compact:
    def __init__(self, model: Model, grid: Grid, peaked: bool) -> None:
        self.model, (self.axis,), self.points = model, grid.dimensions, mesh(grid)
        index, ((low, high),) = np.arange(grid.size), open_sides(model, grid)
        self.ends = first, last = index == 0, index == self.axis.last
        self.inner = (index > 0) & (index < self.axis.last)
        self.closed = ~(self.inner | first & low | last & high)
        self.cells = self.axis.spacing, self.axis.spacing
        if self.axis.grading is not None:
            widths = jnp.pad(jnp.diff(self.axis.nodes), 1, "edge")
            self.cells = widths[:-1], widths[1:]
        self.sides = model.box and Sides(model, model.box, grid)
        self.even = None
        if model.jumps and self.axis.grading is not None:
            self.even = model.jumps[0].listed or beside(self.axis)
        even = self.even.axis if self.even else self.axis
        self.kernels = [tails.kernel(jumps.marks, even) for jumps in model.jumps]
        self.generator = once_unless(model.forward_depends_on(T), self._generator)
        self.floors = None
        if model.obstacle and model.american:
            self.floors = floors = Floors(model.obstacle, grid, peaked)
            self.contact = once_unless(
                floors.moves or model.forward_depends_on(T),
                lambda t: floors.contact(t, self.generator(t).local, self.cells),
            )
        self.value = (box := model.box) and once_unless(
            box.value.degree(T), lambda t: box.value.on(t, self.points)
        )

    def over(self, h: Array) -> Expectation:
        def prepare(t: Any) -> tuple[_Generator, Any]:
            generator = self.generator(t)
            return generator, factor(*(a - _IMPLICIT * h * b for a, b in generator.swept))

        prepared = once_unless(self.model.forward_depends_on(T), prepare)

        @jax.checkpoint  # Otherwise a gradient keeps dozens of fields for every step.
        def advance(later: Later, t: Array) -> tuple[Array, Array]:
            (mass, local, outward, jumps, stopped, _), solve = prepared(t + h / 2)
            start, source = later.y, later.f + outward(later.y)
            pull = _IMPLICIT * h * local(start)
            floor_at = None
            if self.floors:
                floor_at = self.floors.over(start, self.contact(t + h / 2), t, h)

            def stage(carry: Any, own: _Stage) -> tuple[Any, None]:
                v, earlier, _ = carry
                latest = source if jumps is None else source + self._jumped(v, jumps)
                moved = own.on_change * (v - start)
                moved += h * (own.on_earlier * earlier + own.on_latest * latest)
                moved += mass(moved) + pull
                if self.value:
                    moved = jnp.where(stopped, self.value(t + own.left * h) - start, moved)
                if floor_at is None:
                    return (start + solve(moved.T).T, latest, stopped), None
                floor, least = floor_at(own.left, _IMPLICIT * h, latest)
                ways, gap = solve(both_ways(moved), least), floor - start
                change = larger(ways[:, 0], ways[::-1, 1]).T
                binds = change <= gap + jnp.finfo(gap.dtype).eps * abs(floor)
                return (jnp.where(binds, floor, start + change), latest, stopped | binds), None

            held = stopped if self.floors is None else jnp.zeros(start.shape, bool)
            return loops.scan(stage, (start, later.f, held), fresh(_STAGES))[0][::2]

        def expect(later: Later, t: Array) -> Expected:
            v, held = advance(later, t)
            weight = jnp.where(held, 0, h / 2)
            return Expected(v - weight * later.f, weight, lambda: self.fluxes(v, t))

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        z = slope(y, self.axis)[:, None] * self.model.diffusion.on(t, self.points)
        jumps = self._jumps(t, lambda jumps: jumps.weight(np.zeros(())))
        return z, jnp.zeros_like(y) if jumps is None else self._jumped(y, jumps)

    def status(self, y: Array, longest_step: Array) -> Array:
        return jnp.asarray(Status.OK)

    def _jumped(self, y: Array, jumps: tails.Kernel) -> Array:
        if self.even is None:
            return tails.change(y, jumps, self.axis, self.closed)
        axis, there, back = self.even
        return interpolate(tails.change(interpolate(y, [there]), jumps, axis, np.False_), [back])

    def _jumps(self, t: Any, share: Callable[[JumpModel], Any]) -> tails.Kernel | None:
        rates = [share(jumps) * jumps.rate(t, self.points)[0] for jumps in self.model.jumps]
        total = lambda *parts: sum(rate * part for rate, part in zip(rates, parts, strict=True))
        return jax.tree.map(total, *self.kernels) if rates else None

    def _generator(self, t: Any) -> _Generator:
        model, inner, (left, right) = self.model, self.inner, self.cells
        drift = jnp.squeeze(model.drift.on(t, self.points))
        if compensated := self._jumps(t, lambda jumps: float(jumps.compensated)):
            drift -= compensated.mean
        variance = jnp.squeeze(jnp.sum(model.diffusion.on(t, self.points) ** 2, axis=1))
        stopped = np.arange(self.axis.size) > self.axis.last
        if self.sides:
            stopped |= self.sides.absorbed(drift[None], [(variance > 0) | bool(model.jumps)])
        first, last = (end & ~stopped for end in self.ends)
        up, down = jnp.where(drift > 0, drift, 0), jnp.where(drift > 0, 0, -drift)
        mass, local = (
            Band(*(inner * each for each in band)) for band in compact(left, right, drift, variance)
        )
        local = Band(local.below + last * down / left, local.above + first * up / right)
        laid = both_ways if model.american else lambda field, _: field[:, None]
        return _Generator(
            mass,
            local,
            Band(last * -up / left, first * -down / right),
            self._jumps(t, lambda jumps: 1.0),
            stopped,
            [[laid(*band[::way]) for band in (mass, local)] for way in (1, -1)],
        )
