"""Expectations on three points, for one state that diffuses.

v solves ∂v/∂s = L v + F over the step, and stays above the obstacle all the while. Solving for both
at once keeps order 2 at a free boundary. Weighting the rates of three nodes gives order 4 in space
elsewhere. Two implicit stages with one matrix take the step, and jumps are explicit in both.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.checks import fresh
from ..._base.errors import Status
from ..._grid.box import open_sides
from ..._grid.cells import rows
from ..._grid.grid import Grid, mesh
from ..._grid.interpolation import Stencil, interpolate
from ..._problem.model import JumpModel, Model, T, X
from ..differences.sides import Sides
from ..interface import Expectation, Expected, Later, Operator, Scheme, once_unless
from . import tails
from .bands import Band, compact
from .peaks import ties_at_peaks
from .sweeps import Tie, factor

_IMPLICIT = 1 - 0.5**0.5  # The share of the step, in either stage.
# At each of five nodes, the slope of the polynomial through them all.
_POWERS = np.vander(np.arange(5.0), increasing=True)
_SLOPES = np.roll(_POWERS, 1, axis=1) * np.arange(5) @ np.linalg.inv(_POWERS)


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
class CompactScheme(Scheme):
    """Three-point differences that solve for a free boundary. `tune` picks it."""

    peaked: bool = True  # Whether the obstacle may peak or jump between nodes.

    _meets_obstacle = _cubic = True
    mark_nodes = None

    @staticmethod
    def unsupported(model: Model) -> str | None:
        if model.feedback or model.drift.may_jump() or model.diffusion.may_jump():
            return "control, coupling, or coefficients that jump in x"
        if model.jumps and model.forward_depends_on(X):
            return "jumps with coefficients that depend on x"
        plain = lambda jumps: jumps.size_is_mark and not (jumps.integrand or jumps.weight.degree(0))
        if not all(plain(each) and type(each.marks) in tails.OVERSHOOTS for each in model.jumps):
            return "these `jumps`"
        if model.jumps and model.box and (model.american or model.box.value.degree(X)):
            return "jumps out of `absorbing` to a value that varies, or under an obstacle"
        return None

    def objection(self, model: Model, grid: Grid) -> str | None:
        axis, *others = grid.dimensions
        if others or axis.periodic or axis.size < len(_SLOPES):
            return "any grid but five or more points on one bounded axis"
        if model.jumps and axis.grading is not None:
            return "jumps on a graded grid"
        return self.unsupported(model)

    def floats(self, model: Model, grid: Grid) -> int:
        return 64 * model.terminal.shape[0] * grid.size

    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        return _Compact(model, grid, self.peaked)

    def grades_steps(self, model: Model) -> bool:
        return True


class _Generator(NamedTuple):
    """L = (1 + mass)⁻¹·local + outward + jumps."""

    mass: Band
    local: Band
    outward: Band  # A drift across an open edge.
    jumps: tails.Kernel | None
    stopped: Array  # The nodes that take the box's value, and spare ones.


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
        self.kernels = [tails.kernel(jumps.marks, self.axis) for jumps in model.jumps]
        self.generator = once_unless(model.forward_depends_on(T), self._generator)
        on_grid = lambda term: once_unless(term.degree(T), lambda t: term.on(t, self.points))
        self.floor = on_grid(model.obstacle) if model.american else None
        self.ties: Callable[[Any], list[Tie]] = lambda t: []
        if peaked and model.obstacle and model.american:
            find = functools.partial(ties_at_peaks, model.obstacle, self.axis)
            self.ties = once_unless(model.obstacle.degree(T), find)
        self.value = model.box and on_grid(model.box.value)

    def over(self, h: Array) -> Expectation:
        def prepare(t: Any) -> tuple[_Generator, Any]:
            generator = self.generator(t)
            pairs = zip(generator.mass, generator.local, strict=True)
            below, above = (mass - _IMPLICIT * h * local for mass, local in pairs)
            return generator, jax.vmap(factor(below, above, self.axis.live, bool(self.floor)))

        prepared = once_unless(self.model.forward_depends_on(T), prepare)

        @jax.checkpoint  # Otherwise a gradient keeps dozens of fields for every step.
        def advance(later: Later, t: Array) -> tuple[Array, Array]:
            (mass, local, outward, jumps, stopped), solve = prepared(t + h / 2)
            start, source = later.y, later.f + outward(later.y)
            pull = _IMPLICIT * h * local(start)
            floor_at = self.floor and self._floors(start, local, t, h)

            def stage(carry: Any, own: _Stage) -> tuple[Any, None]:
                v, earlier, _ = carry
                latest = source if jumps is None else source + self._jumped(v, jumps)
                moved = own.on_change * (v - start)
                moved += h * (own.on_earlier * earlier + own.on_latest * latest)
                moved += mass(moved) + pull
                if self.value:
                    moved = jnp.where(stopped, self.value(t + own.left * h) - start, moved)
                if floor_at is None:
                    return (start + solve(moved, None), latest, stopped), None
                floor, ties = floor_at(own.left)
                change = solve(moved, gap := floor - start, ties)
                binds = change <= gap + jnp.finfo(gap.dtype).eps * abs(floor)
                return (jnp.where(binds, floor, start + change), latest, stopped | binds), None

            held = stopped if self.floor is None else jnp.zeros(start.shape, bool)
            return lax.scan(stage, (start, later.f, held), fresh(_STAGES))[0][::2]

        def expect(later: Later, t: Array) -> Expected:
            v, held = advance(later, t)
            weight = jnp.where(held, 0, h / 2)
            return Expected(v - weight * later.f, weight, lambda: self.fluxes(v, t))

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        index = jnp.minimum(np.arange(self.axis.size), self.axis.last)
        first = jnp.clip(index - 2, 0, self.axis.last - 4)
        five = Stencil(first[:, None] + np.arange(5), rows(fresh(_SLOPES), index - first))
        slope = interpolate(y, [five])
        slope /= (
            self.axis.spacing
            if self.axis.grading is None
            else interpolate(jnp.asarray(self.axis.nodes), [five])
        )
        z = slope[:, None] * self.model.diffusion.on(t, self.points)
        jumps = self._jumps(t, lambda jumps: jumps.weight(np.zeros(())))
        return z, jnp.zeros_like(y) if jumps is None else self._jumped(y, jumps)

    def status(self, y: Array, longest_step: Array) -> Array:
        return jnp.asarray(Status.OK)

    def _floors(self, start: Array, local: Band, t: Array, h: Array) -> Callable[[Array], Any]:
        """From the share of the step that is left to a stage's floor, and ties on its change."""
        assert self.floor is not None and self.model.obstacle is not None
        moves = bool(self.model.obstacle.degree(T))
        below = start < (later := self.floor(t + h))
        # A kink on the grid dips below the floor. Lifting that would add mass, so steps too short
        # to smooth it leave it.
        unsmoothed = jnp.maximum(1 - h * (local.below + local.above) / 2, 0) * self.inner
        floor = self.floor(t) - unsmoothed * jnp.where(below, later - start, 0)
        ties = [
            tie._replace(level=tie.level + tie.weight * jnp.roll(start, by, -1) - start)
            for tie, by in zip(self.ties(t), (1, -1), strict=False)
        ]

        def at(left: Array) -> tuple[Array, list[Tie]]:
            # The second stage carries on as the first began, so a sudden rise has to be spread.
            spread = lambda rise: jnp.where(moves & (rise > 0), (1 - left) * rise, rise)
            own = floor + left * (jnp.where(below, start, later) - floor)
            return own, [tie._replace(level=spread(tie.level)) for tie in ties]

        return at

    def _jumped(self, y: Array, jumps: tails.Kernel) -> Array:
        return tails.change(y, jumps, self.axis, self.closed)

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
        return _Generator(
            mass,
            Band(local.below + last * down / left, local.above + first * up / right),
            Band(last * -up / left, first * -down / right),
            self._jumps(t, lambda jumps: 1.0),
            stopped,
        )
