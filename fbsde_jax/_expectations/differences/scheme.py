"""Expectations from the generator L of X, for any coefficients, grid and edges.

v(x) = E[Y + ∫ F ds] solves ∂v/∂s = L v + F over the step. L is discretised to high order, and
the equation is advanced by extrapolating the linearly implicit Euler method. That has order 2
whatever stands in for L in its implicit part, so tridiagonal solves do. No jump count is cut off.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base import loops
from ..._base.checks import as_choice, as_count
from ..._base.errors import Status
from ..._grid.averages import coefficients
from ..._grid.grid import Grid, along, mesh
from ..._problem.model import JumpModel, Model, T
from ..interface import Expectation, Expected, Later, Operator, Scheme, once_unless
from ..mark_rules import default_nodes, mark_rule, share_of
from .derivatives import derivatives, differentiate
from .implicit import AxisPart
from .landings import CHUNK, KEPT, LARGEST_MATRIX, Landings
from .listing import listed
from .sides import Sides
from .tridiagonal import Solve


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteDifferenceScheme(Scheme):
    """Expectations by finite differences and quadrature. It handles every problem.

    Args:
        space_order: 4, 6 or 8. By default 8, or 4 from three dimensions on.
        mark_nodes: Quadrature nodes in each dimension of the mark. By default the count suits
            the problem.
    """

    space_order: int | None = None
    mark_nodes: int | None = None

    def __post_init__(self) -> None:
        as_choice("space_order", self.space_order, (4, 6, 8, None))
        if self.mark_nodes is not None:
            as_count("mark_nodes", self.mark_nodes)

    def objection(self, model: Model, grid: Grid) -> str | None:
        return None

    def floats(self, model: Model, grid: Grid) -> int:
        (p,), (q, d) = model.terminal.shape, model.diffusion.shape
        reads = sum(self._order(grid) ** len(jumps.moving_axes) for jumps in model.jumps)
        fields = q * (q + d + 12) + p * (d + 16 + 2 * reads)
        return fields * grid.size + len(model.jumps) * (2 * KEPT + 4 * p * CHUNK)

    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        nodes = self.mark_nodes or default_nodes(model)
        return _Differences(model, grid, self._order(grid), nodes)

    def _effort(self, model: Model, grid: Grid) -> float:
        if len(grid.shape) == 1 and grid.size <= LARGEST_MATRIX:
            return 2 + len(model.jumps) * grid.size / 64  # A row of each source's matrix.
        reads = (self.mark_nodes or default_nodes(model)) * self._order(grid)
        return 1 + len(grid.shape) + reads / 200

    def _sharing(self, model: Model, grid: Grid) -> tuple[Scheme, Model]:
        plain = all(
            j.marks.continuous and not (j.integrand or j.size.degree(T)) for j in model.jumps
        )
        if model.feedback or not plain or len(grid.shape) > 1 or grid.size > LARGEST_MATRIX:
            return self, model
        count = lambda jumps: share_of(self.mark_nodes or default_nodes(model), model, jumps)
        degree = self._order(grid) - 1
        sources = (listed(each, model.box, grid, count(each), degree) for each in model.jumps)
        return replace(self, mark_nodes=None), replace(model, jumps=tuple(sources))

    def grades_steps(self, model: Model) -> bool:
        return model.kinked or model.box is not None

    def _order(self, grid: Grid) -> int:
        return self.space_order or (8 if len(grid.shape) < 3 else 4)


class _Source(NamedTuple):
    """One source of jumps, as functions of time."""

    rate: Callable[[Any], Array]
    landings: Callable[[Any], Landings]
    stopped: Any


class _Differences:
    def __init__(self, model: Model, grid: Grid, order: int, nodes: int) -> None:
        self.model, self.grid, self.order = model, grid, order
        self.points, self.sides = mesh(grid), model.box and Sides(model, model.box, grid)
        self.coefficients = coefficients(model, grid)
        self.derivatives = [
            derivatives(axis, order // 2).across(a, len(grid.shape))
            for a, axis in enumerate(grid.dimensions)
        ]
        self.sources = [self._source(jumps, nodes) for jumps in model.jumps]
        self.generator = once_unless(model.forward_depends_on(T), lambda t: _Generator(self, t))

    def _source(self, jumps: JumpModel, nodes: int) -> _Source:
        box, varies = self.model.box, jumps.size.degree(T)
        count = share_of(nodes, self.model, jumps)
        rule = None if jumps.listed else mark_rule(jumps, self.grid, count)
        build = lambda t: Landings(jumps, box, self.grid, rule, self.order - 1, t)
        landings, stopped = once_unless(varies, build), None
        if box is not None:
            stopped = once_unless(
                varies or box.value.degree(T), lambda t: landings(t).stopped(box, t)
            )
        return _Source(lambda t: jumps.rate(t, self.points), landings, stopped)

    def over(self, h: Array) -> Expectation:
        def prepare(t: Any) -> tuple[_Generator, list[Solve]]:
            generator = self.generator(t)
            return generator, [part.resolvent(jnp.stack([h / 2, h])) for part in generator.parts(h)]

        prepared = once_unless(self.model.forward_depends_on(T), prepare)

        @jax.checkpoint  # Otherwise a gradient keeps dozens of fields for every step.
        def advance(later: Later, t: Array) -> tuple[Array, Array]:
            generator, resolvents = prepared(t + h / 2)
            free = generator.free.ravel()
            start, source = later.y, later.f + self._inflow(t + h / 2, weighted=False)
            if self.sides:
                start, source = self.sides.held(free, start, source, t, h)
            start, source = self.unflatten(start), self.unflatten(source)

            def stage(slope: Array, _: None) -> tuple[Array, Array]:
                rates = jnp.stack([generator(start + h / 2 * slope) + source] * 2)
                slopes = functools.reduce(lambda g, solve: solve(g), resolvents, rates)
                return slopes[0], slopes

            second, ((first, whole), _) = loops.scan(stage, jnp.zeros_like(start), length=2)
            v = start + h * (first + second - whole)  # Twice two half steps, less one whole one.
            return v.reshape(later.y.shape), free

        def expect(later: Later, t: Array) -> Expected:
            v, free = advance(later, t)
            # Correcting v by h/2·(f − F) makes the trapezoid rule, and keeps steady states exact.
            weight = h / 2 * free
            return Expected(v - weight * later.f, weight, lambda: jax.checkpoint(self.fluxes)(v, t))

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        field = self.unflatten(y)
        slopes = [self.differentiate(field, d.first, a) for a, d in enumerate(self.derivatives)]
        gradient = jnp.stack(slopes, axis=1).reshape(len(y), len(slopes), 1, -1)
        z = jnp.sum(gradient * self.model.diffusion.on(t, self.points), axis=1)
        if not self.sources:
            return z, jnp.zeros_like(y)
        change = lambda source: source.landings(t).change(field, weighted=True).reshape(y.shape)
        changes = (source.rate(t) * change(source) for source in self.sources)
        return z, sum(changes, self._inflow(t, weighted=True))

    def status(self, y: Array, longest_step: Array) -> Array:
        if not self.sources or any(jumps.infinite for jumps in self.model.jumps):
            return jnp.asarray(Status.OK)
        generator, horizon = self.generator(self.model.horizon / 2), self.model.horizon
        blurred = [
            jnp.any(longest_step * excess > horizon * variance / 8 + spacing**2)
            for _, variance, excess, spacing in generator.stand_ins(longest_step)
        ]
        return jnp.stack(blurred).any() * Status.TOO_MANY_JUMPS

    def differentiate(self, field: Array, weights: Array, axis: int) -> Array:
        return differentiate(field, weights, axis + 1, self.grid.dimensions[axis].periodic)

    def unflatten(self, field: Array) -> Array:
        """Give the last axis the grid's shape, or ones if it has length 1."""
        shape = self.grid.shape if field.shape[-1] > 1 else (1,) * len(self.grid.shape)
        return field.reshape(*field.shape[:-1], *shape)

    def _inflow(self, t: Array, weighted: bool) -> Any:
        if not (self.sources and self.sides):
            return 0.0
        rates = [s.rate(t) for s in self.sources] if weighted else self.generator(t).intensities
        pairs = zip(rates, self.sources, strict=True)
        return _total(rate.ravel() * source.stopped(t)[int(weighted)] for rate, source in pairs)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


class _Generator:
    """L at one time."""

    def __init__(self, scheme: _Differences, t: Any) -> None:
        self.scheme = scheme
        # The drift is that between jumps.
        self.drift, self.covariance, self.intensities = jax.tree.map(
            scheme.unflatten, scheme.coefficients(t)
        )
        all_landings = (source.landings(t) for source in scheme.sources)
        self.jumps = list(zip(all_landings, self.intensities, strict=True))
        for landings, intensity in self.jumps:
            if landings.jumps.compensated:
                self.drift -= intensity * scheme.unflatten(landings.mean())
        self.free = jnp.ones(scheme.grid.shape, bool)
        if scheme.sides:
            restless = [self.covariance[a, a] > 0 for a in range(len(self.drift))]
            for landings, intensity in self.jumps:
                for a in landings.jumps.moving_axes if landings.jumps.infinite else ():
                    restless[a] |= intensity > 0
            self.free = ~scheme.sides.absorbed(self.drift, restless)

    def __call__(self, field: Array) -> Array:
        scheme, ndim = self.scheme, field.ndim - 1
        change = jnp.zeros_like(field)
        for a, weights in enumerate(scheme.derivatives):
            drift, variance = self.drift[a], self.covariance[a, a]
            upwind = jnp.where(drift > 0, weights.forward, weights.backward)
            band = drift * upwind + variance / 2 * weights.second
            change += scheme.differentiate(field, band, a)
        for a, b in itertools.combinations(range(ndim), 2):
            slope = scheme.differentiate(field, scheme.derivatives[a].inner_first, a)
            twist = scheme.differentiate(slope, scheme.derivatives[b].inner_first, b)
            change += self.covariance[a, b] * twist
        for landings, intensity in self.jumps:
            change += intensity * landings.change(field, weighted=False)
        return jnp.where(self.free, change, 0)

    def parts(self, h: Array) -> list[AxisPart]:
        grid, reach = self.scheme.grid, self.scheme.order // 2
        whole = lambda field: jnp.broadcast_to(field, grid.shape)
        return [
            AxisPart(
                grid.dimensions[a], a, reach, whole(drift), whole(variance + excess), self.free
            )
            for a, (drift, variance, excess, _) in enumerate(self.stand_ins(h))
        ]

    def stand_ins(self, h: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For each axis, the drift, variance, excess variance and spacing of the implicit part.

        Jumps too frequent for an explicit step count as the diffusion that dominates them. Those
        shorter than a cell are stiffer than their variance, through interpolation: the excess.
        """
        ndim = len(self.drift)
        share = h * len(self.jumps)  # The sources divide what an explicit step can bear.
        frequent = [
            intensity * self.scheme.unflatten(landings.frequent_moments(share * intensity.max()))
            for landings, intensity in self.jumps
        ]
        moments = _total(frequent) if frequent else jnp.zeros((3, ndim))
        for a, axis in enumerate(self.scheme.grid.dimensions):
            mean, length, square = moments[:, a]
            spacing = along(jnp.gradient(axis.nodes), a, ndim)
            yield (
                self.drift[a] + mean,
                self.covariance[a, a] + square,
                length * spacing / 2,
                spacing,
            )
