"""The step when X depends on the solution.

Backwards in time Y changes at a rate N(Y) = LY + f, where L and f follow from Y: through the best
control, or the coupling. As in the plain finite-difference step, two linearly implicit Euler steps
are extrapolated against one. That has order 2 whatever the stand-in for L. All three keep one
control, or they would differ by the ratio of two variances where it switches, and the result would
have spikes. It costs no order: a control that is off by O(h) loses O(h²), since it is the best.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import loops
from .._base.checks import epsilon
from .._base.errors import Status
from .._expectations.differences.implicit import AxisPart
from .._expectations.interface import Later
from .._expectations.jump_sums import JumpSums, Sums
from .._expectations.mark_rules import default_nodes
from .._grid.box import open_sides
from .._grid.dates import change_at_dates, continued
from .._grid.grid import Grid, mesh
from .._problem.feedback import Control, Coupling
from .._problem.model import Model, Y
from .best_control import best_candidate, best_in_interval
from .events import Change
from .jets import Jet, Jets, sixth_difference, within_neighbours
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper, remembering


class _Local(NamedTuple):
    """The equation at one node."""

    rate: Array
    z: Array
    gamma: Array
    drift: Array  # Of the stand-in, as is the next.
    variance: Array
    slope: Array  # ∂f/∂y
    steepening: Array  # The rate at which the coupling draws paths apart.
    control: Array | None = None


class _Stage(NamedTuple):
    searches: Any  # For the best control. Otherwise it keeps the last.
    begins: Any  # At the step's start.
    advances: Any  # By half a step. Otherwise it goes back to the start.
    foresees: Any  # With some diffusion in its stand-in, whatever the control.


_PLAIN = (1, 1, 1, 0), (0, 0, 1, 0)
# Where the control all but stops the diffusion, a step cannot tell what is coming, and a switch of
# control would move by one node a step. So the control is chosen from a forecast that spreads.
_FORESEEING = (1, 1, 1, 1), (1, 0, 0, 0), (0, 1, 1, 0), (0, 0, 1, 0)
_LEAST_SHARE = 0.1  # Of the largest variance. More would overshoot next to a jump in Y.


class Policy(NamedTuple):
    """The best control on the grid, at each saved time."""

    values: Array
    abrupt: Array  # 1 where it changes so suddenly that wide stencils would ring, and else 0.


def extra_effort(model: Model) -> float:
    """Roughly what feedback and integrands add to a step at each node, beside one by FFT."""
    feedback, searched = model.feedback, 1
    if isinstance(feedback, Control) and feedback.moves("size", "weight", "integrand"):
        searched = 2 * len(feedback.samples)
    summed = sum(bool(feedback or jumps.integrand) for jumps in model.jumps)
    return 2 * bool(feedback) + summed * searched * default_nodes(model) / 2


class ClosedLoop:
    def __init__(self, model: Model, grid: Grid, scheme: Any) -> None:
        self.model, self.grid, self.reach = model, grid, scheme._order(grid) // 2
        self.jets, self.points = Jets(grid, self.reach), mesh(grid)
        self.rules = [JumpSums(jumps, model, grid, scheme) for jumps in model.jumps]
        self.controlled = isinstance(model.feedback, Control)
        self.free: Any = np.ones(grid.size, bool)  # Not on a side of the box.
        for a, (low, high) in enumerate(open_sides(model, grid) if model.box else ()):
            index, last = self.jets.places[1][a], grid.dimensions[a].last
            self.free = self.free & (
                grid.dimensions[a].periodic | (low | (index > 0)) & (high | (index < last))
            )

    @property
    def stepper(self) -> Stepper:
        """Z and Γ are left to `observe`."""

        def start(y: Array, t: Array) -> State:
            memory = {"settled": y} if self.model.american else {}
            return State(Later(y, jnp.zeros_like(y)), y[:, :0], y[:, :0], memory)

        return Stepper(start, lambda h: h, self._step)

    def tamed(self, y: Array, exact: Callable[[Array], Array]) -> Array:
        """A control could seek out the overshoots with which a grid stands for a jump."""
        if not (self.controlled and self.model.kinked):
            return y
        return within_neighbours(y, jax.vmap(exact, -1, -1)(self.points), self.grid)

    @property
    def change(self) -> Change | None:
        """What happens at a date."""
        model, change = self.model, change_at_dates(self.model, self.grid)
        if change is None or not model.events:
            return change

        def tamed(y: Array, t: Array) -> Array:
            before = model.before(t, continued(model, self.grid, y, t))
            return self.tamed(change(y, t), lambda x: before(x)[0])

        return tamed

    def observe(self, y: Array, times: Array) -> tuple[Array, Array, Policy | None]:
        """Z, Γ and the best control, from Y at these times."""

        def at(saved: tuple[Array, Array]) -> tuple[Any, ...]:
            local = self._locals(self.jets(saved[0]), saved[1], 0.0, 1.0)
            return local.z, local.gamma, local.control

        z, gamma, best = loops.map(jax.checkpoint(at), (y, times))
        if best is None:
            return z, gamma, None
        grid, samples = self.grid, self.model.feedback.samples
        best = jnp.moveaxis(best, -1, 1).reshape(-1, *grid.shape, *samples.shape[1:])
        ripples = (sixth_difference(best, a + 1, True) for a in range(len(grid.shape)))
        least = (
            0.1 * jnp.ptp(samples)
            if self.model.feedback.continuous
            else 1e3 * epsilon() * abs(samples).max()
        )
        abrupt = (sum(ripples) > least).reshape(len(y), *grid.shape, -1).any(axis=-1)  # type: ignore[attr-defined]
        return z, gamma, Policy(best, abrupt.astype(float))

    def verdict(self, status: Array) -> Array:
        """No iteration is run here: the step reports its own troubles as Newton's."""
        trouble = Status.NOT_FINITE if self.controlled else Status.COUPLING_TOO_STRONG
        return jnp.where(status == Status.NEWTON_NOT_CONVERGED, trouble, status)

    def _step(self, h: Array, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        # The control is chosen from Y as it was before an obstacle pushed it.
        start = state.memory.get("settled", state.later.y)
        push, source = state.later.y - start, 0.0 if self.controlled else terms.source
        if self.model.box is not None:
            start = jnp.where(self.free, start, self._on_sides(at.time + h))
            source = jnp.where(self.free, source, (self._on_sides(at.time) - start) / h)
        t, lengths = at.time + h / 2, jnp.stack([h / 2, h])

        @jax.checkpoint
        def stage(carry: tuple[Array, Any], does: _Stage) -> tuple[Any, tuple[Any, ...]]:
            jet = self.jets(y := carry[0])
            local = self._locals(jet, t, h, terms.scale, carry[1], does.searches)
            rate = jnp.where(self.free, local.rate, 0) + source
            change = lengths[:, None, None] * rate + does.begins * self.free * push
            change /= 1 + lengths[:, None, None] * self.free * jnp.maximum(-local.slope, 0)
            implicit = lambda local: self._implicit(change, local, jet, lengths)
            if least is None:
                change = implicit(local)
            else:
                wide = local._replace(variance=jnp.maximum(local.variance, does.foresees * least))
                change = lax.cond(does.advances, implicit, lambda _: change, wide)
            seen = change[1], local.slope.max(axis=0), self._strain(local, jet, h)
            return (jnp.where(does.advances, y + change[0], start), local.control), seen

        blank, least = None, self._least_variance(t)
        if self.controlled:
            blank = jnp.zeros((*self.model.feedback.samples.shape[1:], self.grid.size))
        stages = _Stage(*np.array(_PLAIN if least is None else _FORESEEING, bool).T)
        (halves, _), seen = loops.scan(stage, (start, blank), stages)
        whole, slope, (hasty, shock) = jax.tree.map(lambda each: each[-2], seen)
        correction = halves - (start + whole)
        y, failed = halves + correction, jnp.zeros((), bool)
        if not self.controlled:
            error = abs(correction).max(axis=0) * self._inner
            size = jnp.max(jnp.maximum(abs(y), abs(start)) * self._inner)
            failed = jnp.any(error > jnp.where(hasty, 0.02, 0.25) * size) | shock.any()
            y = jnp.where(failed, start, y)
        lifted = y
        if terms.floor is not None:
            floor = jax.vmap(terms.floor, (None, -1), -1)(at.time, self.points)
            lifted = jnp.where(floor > y, floor, y)
            state = remembering(state, settled=lifted)
        residual = jnp.where(failed | ~jnp.isfinite(y), jnp.inf, jnp.zeros_like(y))
        root = Root(lifted, state.later.f, lifted - y, slope, residual, correction)
        return state._replace(later=Later(lifted, state.later.f)), root

    def _least_variance(self, t: Array) -> Array | None:
        """The least variance of a forecast along each axis, if the control acts on that."""
        if not (self.controlled and (control := self.model.feedback).moves("diffusion")):
            return None
        sigma = lambda a: control.member(self.model, a).diffusion.on(t, self.points)
        variances = jnp.sum(jax.vmap(sigma)(control.samples) ** 2, axis=2)
        return _LEAST_SHARE * lax.stop_gradient(variances).max(axis=0)

    def _implicit(self, change: Array, local: _Local, jet: Jet, lengths: Array) -> Array:
        """(1 − h·L)⁻¹, roughly, for each of `lengths`."""
        on_grid = lambda field: field.reshape(*field.shape[:-1], *self.grid.shape)
        field = on_grid(change)
        for a, axis in enumerate(self.grid.dimensions):
            fields = local.drift[a], local.variance[a], jnp.asarray(self.free)
            part = AxisPart(axis, a, self.reach, *map(on_grid, fields))
            part.mass *= jnp.moveaxis(on_grid(1 - jet.rough[a]), a, 0)[:, None, None]
            field = part.resolvent(lengths)(field)
        return field.reshape(change.shape)

    def _locals(
        self, jet: Jet, t: Array, h: Any, scale: Any, held: Any = None, afresh: Any = True
    ) -> _Local:
        """Under the best control, or under the one `held` unless that is to be found `afresh`."""
        model, feedback, scale = self.model, self.model.feedback, scale + jnp.zeros(self.grid.size)
        readers = [rule.of(jet.y, t) for rule in self.rules]

        def at_node(jet: Jet, scale: Array, held: Any) -> _Local:
            def sums(member: Model) -> list[Sums]:
                pairs = zip(readers, member.jumps, strict=True)
                return [read(jumps, jet.x, jet.y, jet.node) for read, jumps in pairs]

            if isinstance(feedback, Coupling):
                return self._local(model, sums(model), t, jet, h, scale)
            shared = None if feedback.moves("size", "weight", "integrand") else sums(model)

            def under(a: Array) -> _Local:
                member = feedback.member(model, a)
                return self._local(
                    member, sums(member) if shared is None else shared, t, jet, h, scale
                )

            score = lambda a: feedback.sign * under(a).rate[0]

            def search() -> Array:
                if not feedback.continuous:
                    return best_candidate(score, feedback.samples)
                noise = 16 * epsilon() * lax.stop_gradient(abs(jet.y[0]) / model.horizon)
                return best_in_interval(score, feedback.samples, noise)

            best = search() if held is None else lax.cond(afresh, search, lambda: held)
            return under(best)._replace(control=best)

        return jax.vmap(at_node, -1, -1)(jet, scale, held)

    def _local(
        self, model: Model, sums: list[Sums], t: Array, jet: Jet, h: Any, scale: Array
    ) -> _Local:
        x, y, coupling = jet.x, jet.y, model.feedback
        change, gamma, compensator, moments = 0 * y, 0 * y, 0 * x, jnp.zeros((3, len(x)))
        for jumps, each, rule in zip(model.jumps, sums, self.rules, strict=True):
            intensity = jumps.rate(t, x[:, None])[0]
            change, gamma = change + intensity * each.change, gamma + intensity * each.gamma
            compensator += jumps.compensated * intensity * each.mean
            moments += intensity * rule.frequent_moments(jumps, t, x, intensity * h)
        sigma = coupling.diffusion(t, x, y) if coupling else model.diffusion(t, x)
        times_sigma = lambda slope: jnp.sum(slope[..., None] * sigma, axis=-2)
        z, steepening = times_sigma(jet.slope), 0 * x
        if coupling:
            drift, tangent = jax.linearize(lambda y, z: coupling.drift(t, x, y, z, gamma), y, z)
            steepening = jnp.diagonal(jax.vmap(tangent, 1)(jet.slope, times_sigma(jet.hessian)))
        else:
            drift = model.drift(t, x)
        drift -= compensator
        covariance = jnp.sum(sigma[:, None] * sigma, axis=2)
        generator = model.generator.staged(Y, t, x, y, z, gamma)
        rate = jet.transport(drift, covariance) + change + scale * generator(y)
        # Jumps too frequent for an explicit step count as the diffusion that dominates them.
        variance = jnp.diagonal(covariance) + moments[2] + moments[1] * jet.spacing / 2
        slope = jnp.diagonal(jax.jacfwd(generator)(y))
        return _Local(rate, z, gamma, drift + moments[0], variance, slope, steepening)

    def _strain(self, local: _Local, jet: Jet, h: Array) -> tuple[Any, Any]:
        """Where the coupling outruns the step, and where it has made a front that no grid holds."""
        if self.controlled:
            return None, None
        rate = local.steepening * self._inner
        shock = (rate * self.model.horizon > 4) & (rate * jet.spacing**2 > local.variance)
        return jnp.any(h * rate > 0.5, axis=0), shock & (jet.rough > 0.5)

    @property
    def _inner(self) -> Array:
        """The nodes away from the edges, next to which Y is inexact anyway."""
        pairs = zip(self.grid.dimensions, self.points, strict=True)
        central = (
            axis.periodic | (abs(x - axis.lower - axis.span / 2) < 3 / 8 * axis.span)
            for axis, x in pairs
        )
        return functools.reduce(jnp.logical_and, central)

    def _on_sides(self, t: Array) -> Array:
        assert self.model.box is not None
        value = self.model.box.value.on(t, self.points)
        if self.model.obstacle is not None and self.model.american:
            return jnp.maximum(value, self.model.obstacle.on(t, self.points))
        return value
