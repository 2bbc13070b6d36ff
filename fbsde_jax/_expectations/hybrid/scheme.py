"""Expectations for coefficients that vary along one axis alone, as under stochastic volatility.

v(x) = E[Y + ∫ F ds] solves ∂v/∂s = L v + F over the step. A Fourier transform along the other axes
leaves one small banded equation for each wave, with every jump count.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.errors import Status
from ..._base.precision import full_precision
from ..._base.special import exprel
from ..._grid.grid import Grid
from ..._problem.model import GAMMA, JumpModel, Model, T, X, Y, Z
from ..differences.derivatives import derivatives, differentiate
from ..fourier.scheme import constant_rate, only_discounts
from ..fourier.tilt import levelling_rate
from ..interface import Expectation, Expected, Later, Operator, Scheme, once_unless
from ..mark_rules import default_nodes, mark_rule, rule_size, share_of
from .banded import Banded, Rational, flow
from .waves import Spectrum, Waves

# Padé's approximants: for a step that may span the horizon, and for one of many.
_LONG = Rational((1, 1 / 3, 1 / 30), (1, -2 / 3, 1 / 5, -1 / 30, 1 / 360), parts=2)
_SHORT = Rational((1, 1 / 3), (1, -2 / 3, 1 / 6))
# A free boundary leaves an error of order h^1.5, whose sign follows from how r(z) falls off. Of
# the ratios of order 2, this one is near where it changes.
_AT_OBSTACLE = Rational((1, 0.22), (1, -0.78, 0.28))
_LARGEST_CUMULANT = 2.0  # Well short of the poles.
_STEEPEST_TILT = 0.1  # In e-folds a cell. Past 0.2 the filter amplifies some waves.

Wavenumbers = dict[int, Array]  # Along each transformed axis.


@dataclasses.dataclass(frozen=True, kw_only=True)
class HybridScheme(Scheme):
    """Differences of order `space_order` along `axis`, and FFTs along the rest. `tune` picks it."""

    axis: int
    space_order: int = 6
    mark_nodes: int | None = None

    @classmethod
    def suiting(cls, model: Model) -> "HybridScheme | None":
        """The scheme for a problem that has the structure for one."""
        varying = _varying_axes(model)
        if len(varying) != 1 or model.drift.shape == (1,) or _unsupported(model):
            return None
        # It only samples the coefficients, which costs most of the order where one jumps.
        terms = model.forward_functions.values()
        return None if any(term.may_jump() for term in terms) else cls(axis=min(varying))

    def _fewest_steps(self, model: Model) -> int:
        return 2 if _takes_long_steps(model) else super()._fewest_steps(model)

    def _repays_optimising(self, model: Model) -> bool:
        return model.american

    def objection(self, model: Model, grid: Grid) -> str | None:
        if feature := _unsupported(model):
            return feature
        if not self.axis < len(grid.shape) > 1 or _varying_axes(model) - {self.axis}:
            return f"coefficients that vary along any axis but {self.axis}, or jumps along it"
        for a, axis in enumerate(grid.dimensions):
            if axis.periodic if a == self.axis else axis.grading is not None:
                return f"a grid that is periodic along axis {self.axis}, or graded along another"
        return None

    def floats(self, model: Model, grid: Grid) -> int:
        (p,), (q, d) = model.terminal.shape, model.diffusion.shape
        count, phases = self.mark_nodes or default_nodes(model), 0
        for jumps in model.jumps:
            if jumps.weight.degree(0) or jumps.size.degree(2) > 1:
                rows = 1 if jumps.size.degree(X) else grid.shape[self.axis]
                phases += rule_size(jumps, share_of(count, model, jumps)) // rows
        return 2 ** (q - 1) * grid.size * (6 * self.space_order + p * (16 + 2 * d) + phases)

    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        return _Hybrid(self, model, grid, final)

    def grades_steps(self, model: Model) -> bool:
        return model.kinked and model.generator.degree(Y, Z, GAMMA) > 1


class _Hybrid:
    def __init__(self, scheme: HybridScheme, model: Model, grid: Grid, final: Array) -> None:
        self.model, self.grid, self.axis = model, grid, scheme.axis
        self.nodes = scheme.mark_nodes or default_nodes(model)
        rows = grid.dimensions[self.axis]
        self.points: Any = np.eye(len(grid.shape))[:, [self.axis]] * rows.sampled(rows.nodes)
        self.derivatives = derivatives(rows, scheme.space_order // 2)
        # Within a short step, large values cannot come round the period to swamp small ones.
        tilt = None if model.american else lax.stop_gradient(self._tilt(final))
        self.waves = Waves(grid, self.axis, tilt)
        self.bands = once_unless(model.forward_depends_on(T), self._bands)

    def over(self, h: Array) -> Expectation:
        model, waves = self.model, self.waves
        linear, varies = only_discounts(model), model.forward_depends_on(T)
        rational = _AT_OBSTACLE if model.american else _SHORT
        rational = _LONG if _takes_long_steps(model) else rational
        rate = constant_rate(model) if linear else 0.0
        growth, duration = jnp.exp(rate * h), h * exprel(rate * h)
        weight = duration / (1 + growth)  # h/2 at rate 0.
        live = self.grid.dimensions[self.axis].live
        prepared = once_unless(varies, lambda t: flow(self.bands(t + h / 2), h, rational, live))

        def expect(later: Later, t: Array) -> Expected:
            if linear:
                source = model.generator(*map(np.zeros, model.generator.argument_shapes))
                v = prepared(t)(waves.analyse(growth * later.y + duration * source), None)
            else:
                source = later.f
                v = prepared(t)(*jnp.split(waves.analyse(jnp.concatenate(later)), 2, axis=1))
            known = (1 - weight * rate) * waves.synthesise(v) - weight * source
            return Expected(known, weight, lambda: self._fluxes(v, t))

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        return self._fluxes(self.waves.analyse(y), t)

    def status(self, y: Array, longest_step: Array) -> Array:
        return jnp.asarray(Status.OK)

    def _fluxes(self, spectrum: Spectrum, t: Array) -> tuple[Array, Array]:
        waves, jumps = self.waves, self.model.jumps
        slope = differentiate(spectrum, self.derivatives.first[..., None, None], 0, False)
        filtered = waves.passed * spectrum
        parts = [
            1j * _dot(waves.k, column)[:, None] * filtered
            + column[self.axis, :, None, None] * slope
            for column in self._noises(t)
        ]
        d = len(parts)
        if jumps:
            first, *rest = (self._jumps(source, t, waves.k, weighted=True) for source in jumps)
            parts.append(sum(rest, first)[:, None] * filtered)
        fields = waves.synthesise(jnp.concatenate(parts, 1)).reshape(len(parts), -1, self.grid.size)
        return jnp.swapaxes(fields[:d], 0, 1), fields[d] if jumps else jnp.zeros_like(fields[0])

    def _bands(self, t: Any) -> Banded:
        """L on each wave."""
        waves, weights, a = self.waves, self.derivatives, self.axis
        symbol = self._symbol(t, waves.k)
        # As in `FourierScheme`, the shortest waves' dynamics are traded for plain damping.
        frozen = lax.stop_gradient(symbol)
        damping = sum(abs(frozen[:, i, None]) * stopped for i, stopped in waves.stopped.items())
        drift = self.model.drift.on(t, self.points)[a]
        covariance: Any = sum(column * column[a] for column in self._noises(t))
        mixed = 1j * waves.passed * _dot(waves.k, covariance)
        upwind = jnp.where(drift > 0, weights.forward, weights.backward)
        plain = drift * upwind + covariance[a] / 2 * weights.second
        centre = np.arange(len(plain)) == len(plain) // 2
        whole = lambda stencil: stencil.T - centre * stencil.sum(axis=0)[:, None]
        shape = plain.shape[1], symbol.shape[1]  # Coefficients that are free of x have one row.
        mixed, diagonal = (
            jnp.broadcast_to(x, shape) for x in (mixed, waves.passed * symbol - damping)
        )
        return Banded(whole(plain), mixed, whole(weights.inner_first), diagonal)

    def _symbol(self, t: Any, k: Wavenumbers) -> Array:
        """L on waves that are the same in every row."""
        symbol = 1j * _dot(k, self.model.drift.on(t, self.points))
        symbol -= sum(_dot(k, column) ** 2 for column in self._noises(t)) / 2
        for jumps in self.model.jumps:
            scaled = lambda s, j=jumps: self._jumps(j, t, {a: s * k[a] for a in k}, weighted=False)
            compensator = jax.jvp(scaled, (0.0,), (1.0,))[1] if jumps.compensated else 0
            symbol = symbol + scaled(1.0) - compensator
        return symbol

    def _jumps(self, jumps: JumpModel, t: Any, k: Wavenumbers, weighted: bool) -> Array:
        """λ ∫ (exp(i k·c) − 1) ν(de) in each row, with η if `weighted`."""
        phase = lambda mark: _dot(k, jumps.size.on(t, self.points, mark))
        rate, zero = jumps.rate(t, self.points)[:, None], jnp.zeros(jumps.marks.shape)
        if jumps.size.degree(2) <= 1 and not (weighted and jumps.weight.degree(0)):
            slopes, shift = jax.jacfwd(lambda mark: (phase(mark),) * 2, has_aux=True)(zero)
            if (exponent := jumps.marks.exponent(slopes)) is not None:
                eta = jumps.weight(zero) if weighted else 1
                return rate * eta * (exponent + (jnp.exp(1j * shift) - 1) * (1 + exponent))
        marks, weights = mark_rule(jumps, self.grid, share_of(self.nodes, self.model, jumps))
        changes = jnp.expm1(1j * jax.vmap(phase)(marks))
        return rate * jnp.tensordot(weights[int(weighted)], changes, 1, precision=full_precision())

    def _noises(self, t: Any) -> tuple[Array, ...]:
        """The columns of σ, each of shape (q, rows)."""
        return jnp.unstack(self.model.diffusion.on(t, self.points), axis=1)

    def _tilt(self, final: Array) -> Array:
        """That of `FourierScheme`, if X bears it in every row."""
        size = jnp.where(jnp.isfinite(final), abs(final), 0).reshape(-1, *self.grid.shape)
        profile = lambda a: size.max(axis=[b for b in range(size.ndim) if b != a + 1])
        axes = list(enumerate(self.grid.dimensions))
        tilt = jnp.stack(
            [0.0 if a == self.axis else levelling_rate(x, profile(a)) for a, x in axes]
        )
        steepest = _STEEPEST_TILT / jnp.stack([axis.spacing for _, axis in axes])
        tilt = jnp.clip(tilt, -steepest, steepest)
        probe = {a: -1.2j * tilt[a, None] for a, _ in axes if a != self.axis}
        cumulant = self.model.horizon * self._symbol(self.model.horizon / 2, probe).real
        return jnp.where((cumulant < _LARGEST_CUMULANT).all(), tilt, 0)


def _takes_long_steps(model: Model) -> bool:
    """Whether the only error in time is that of the exponential, which is then of order 6."""
    return only_discounts(model) and not model.forward_depends_on(T) and not model.american


def _unsupported(model: Model) -> str | None:
    if model.feedback or any(jumps.integrand for jumps in model.jumps):
        return "control, coupling or `integrand`"
    return "`absorbing`" if model.box else None


def _varying_axes(model: Model) -> set[int]:
    """The axes that cannot be transformed. Every one, if jumps move along any of those."""
    terms = [model.drift, model.diffusion]
    terms += [term for jumps in model.jumps for term in (jumps.intensity, jumps.size)]
    varying = {a for term in terms for a in term.depends_on_axes()}
    moving = {a for jumps in model.jumps for a in jumps.moving_axes}
    return set(range(*model.drift.shape)) if varying & moving else varying


def _dot(k: Wavenumbers, vectors: Array) -> Any:
    """k·c in shape (rows, waves), for a vector c in each row."""
    return sum(vectors[a, :, None] * k[a] for a in k)
