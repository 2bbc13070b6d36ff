"""Expectations as convolutions, for coefficients that are free of x.

v(x) = E[Y + ∫ F ds] solves ∂v/∂s = L v + F over the step. In Fourier space that has a closed form,
with every jump count and for infinite activity. Off a periodic grid, each field is first continued
linearly into a padding, and relieved of the straight line that joins the padding's ends.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.checks import as_count
from ..._base.errors import Status
from ..._base.special import exprel
from ..._grid.grid import Grid, along
from ..._problem.model import GAMMA, Model, T, X, Y, Z
from ..interface import Expectation, Expected, Later, Operator, Scheme, once_unless
from ..mark_rules import default_nodes, rule_size, share_of
from .padding import Padding, period
from .symbols import Symbol, Symbols
from .tilt import choose_tilt, magnitudes, natural_size
from .transforms import from_waves, to_waves

# The filter is flat to twice these orders at wavenumber 0 and at the shortest wave.
_PASS_ORDER, _STOP_ORDER = 20, 5
_MOST_TOGETHER = 2**15  # Points in a period.


@dataclasses.dataclass(frozen=True, kw_only=True)
class FourierScheme(Scheme):
    """Expectations by FFT. It needs a uniform grid, no box, and a forward process free of x.

    Args:
        mark_nodes: Quadrature nodes in each dimension of the mark, where the jumps have no closed
            form. By default the count suits the problem.
    """

    mark_nodes: int | None = None

    def __post_init__(self) -> None:
        if self.mark_nodes is not None:
            as_count("mark_nodes", self.mark_nodes)

    def objection(self, model: Model, grid: Grid) -> str | None:
        if model.forward_depends_on(X):
            return "coefficients that depend on x"
        if any(axis.grading is not None for axis in grid.dimensions):
            return "a graded grid"
        return "`absorbing`" if model.box else None

    def floats(self, model: Model, grid: Grid) -> int:
        if grid.size > 2**40:  # Too large even to look for a fast length.
            return grid.size
        lengths = [period(axis, len(grid.shape)) for axis in grid.dimensions]
        (p,), (_, d) = model.terminal.shape, model.diffusion.shape
        summed = (j for j in model.jumps if j.weight.degree(0) or not j.size_is_mark)
        nodes = sum(rule_size(j, share_of(self._nodes(model), model, j)) for j in summed)
        phases = 2 * nodes * (lengths[0] + math.prod(lengths[1:]))
        return (8 + p * (6 + 2 * d)) * math.prod(lengths) + phases

    def operator(self, model: Model, grid: Grid, final: Array) -> Operator:
        return _Convolution(model, grid, final, self._nodes(model))

    def grades_steps(self, model: Model) -> bool:
        return model.kinked and model.generator.degree(Y, Z, GAMMA) > 1

    def exact_in_time(self, model: Model) -> bool:
        return only_discounts(model) and not model.forward_depends_on(T) and not model.american

    def _effort(self, model: Model, grid: Grid) -> float:
        return 0.2 if only_discounts(model) else 1.0  # Two transforms, and no iteration.

    def _nodes(self, model: Model) -> int:
        return self.mark_nodes or default_nodes(model)


class _Spectrum(NamedTuple):
    """A field, as waves plus the line slope·(x − centre)."""

    waves: Array
    slope: Array


class _Convolution:
    def __init__(self, model: Model, grid: Grid, final: Array, nodes: int) -> None:
        self.model, self.grid, self.ndim = model, grid, len(grid.shape)
        axes = grid.dimensions
        self.paddings = [Padding(axis, self.ndim) for axis in axes]
        self.lengths = tuple(padding.length for padding in self.paddings)
        self.bounded = [a for a, axis in enumerate(axes) if not axis.periodic]
        self.tilt = jnp.zeros(self.ndim)
        if self.bounded:
            frozen = lax.stop_gradient((model, grid))
            self.size = magnitudes(*frozen, lax.stop_gradient(final))
            self.tilt = choose_tilt(*frozen, self.size, nodes)
        self.offsets = [along(each.offsets, a, self.ndim) for a, each in enumerate(self.paddings)]
        self.levelling = math.prod(jnp.exp(-self.tilt[a] * self.offsets[a]) for a in self.bounded)

        frequencies = [*map(np.fft.fftfreq, self.lengths[:-1]), np.fft.rfftfreq(self.lengths[-1])]
        wavenumbers: list[Any] = [
            2 * np.pi * frequency / axis.spacing - 1j * tilt
            for frequency, axis, tilt in zip(frequencies, axes, self.tilt, strict=True)
        ]
        self.symbols = Symbols(model, grid, nodes, wavenumbers)
        self.stopped = {a: stop_band(self.symbols.k[a] * axes[a].spacing) for a in self.bounded}
        self.passed = math.prod(1 - stopped for stopped in self.stopped.values())

    def over(self, h: Array) -> Expectation:
        # A constant rate·y in the generator joins L, where it is integrated exactly.
        rate = constant_rate(self.model)
        growth, duration = jnp.exp(rate * h), h * exprel(rate * h)
        weight = duration / (1 + growth)  # h/2 at rate 0.

        def multipliers(t: Array | float) -> tuple[Symbol, Array, tuple[Symbol, Symbol | None]]:
            waves, lines = self._local(self.symbols.generator(t + h / 2))
            exponent = h * (waves + rate)
            return Symbol(_exp(exponent), h * lines), h * exprel(exponent), self._flux_symbols(t)

        prepared = once_unless(self.model.forward_depends_on(T), multipliers)

        def expect(later: Later, t: Array) -> Expected:
            step, integral, fluxes = prepared(t)
            if only_discounts(self.model):
                y, generator = self._analyse(later.y), self.model.generator
                source = generator(*map(jnp.zeros, generator.argument_shapes))
                v = _Spectrum(step.on_waves * y.waves, growth * y.slope)
                shift = _on_line(v, step) + duration * source
            else:
                source = later.f - rate * later.y
                y, f = self._each(self._analyse, [later.y, source])
                waves = step.on_waves * y.waves + integral * f.waves
                v = _Spectrum(waves, growth * y.slope + duration * f.slope)
                shift = growth * _on_line(y, step) + duration / 2 * _on_line(f, step)
            values = self._synthesise(v.waves) + self._inside(self._line(v.slope)) + shift
            known = (1 - weight * rate) * values - weight * source
            return Expected(known, weight, lambda: self._apply(fluxes, v))

        return expect

    def fluxes(self, y: Array, t: Array) -> tuple[Array, Array]:
        return self._apply(self._flux_symbols(t), self._analyse(y))

    def status(self, y: Array, longest_step: Array) -> Array:
        if not self.bounded:
            return jnp.asarray(Status.OK)
        eps = jnp.finfo(y.dtype).eps
        axes, central = self.grid.dimensions, True
        for a, axis in enumerate(axes):
            index, n = along(np.arange(axis.size), a, self.ndim), axis.last + 1 - axis.periodic
            central = central & (index >= 3 * n // 8) & (index < n - 3 * n // 8)
        scales = jnp.stack([eps * self._inside(self.levelling), jnp.ravel(central)])
        noise, middle = jnp.max(abs(y) * scales[:, None], axis=(1, 2))
        drift = self.symbols.generator(self.model.horizon / 2).on_lines
        padding = [2 * self.paddings[a].before * axes[a].spacing for a in self.bounded]
        wraps = longest_step * abs(drift[np.array(self.bounded)]) > jnp.stack(padding)
        # Far from a payoff, Y is next to 0 and cannot be asked for any digits.
        noisy = noise > eps ** (1 / 3) * jnp.maximum(middle, natural_size(self.grid, self.size))
        return jnp.where(wraps.any(), Status.GRID_TOO_NARROW, noisy * Status.ROUND_OFF)

    def _local(self, generator: Symbol) -> Symbol:
        """Trade the shortest waves' dynamics for plain damping.

        That makes the symbol smooth and periodic, and so the kernel short: what goes wrong at an
        edge, or at a kink that nothing smooths, stays there and does not ring across the grid.
        """
        waves = self.passed * generator.on_waves
        for a, stopped in self.stopped.items():
            shortest = tuple(self.lengths[a] // 2 * (b == a) for b in range(self.ndim))
            waves -= stopped * abs(lax.stop_gradient(generator.on_waves[shortest]))
        return Symbol(waves, generator.on_lines)

    def _flux_symbols(self, t: Array | float) -> tuple[Symbol, Symbol | None]:
        filtered = lambda symbol: Symbol(self.passed * symbol.on_waves, symbol.on_lines)
        gamma = self.symbols.gamma(t)
        return filtered(self.symbols.z(t)), gamma and filtered(gamma)

    def _apply(self, fluxes: tuple[Symbol, Symbol | None], field: _Spectrum) -> tuple[Array, Array]:
        def apply(symbol: Symbol) -> Array:
            return self._synthesise(field.waves * symbol.on_waves) + _on_line(field, symbol)

        z, gamma = jnp.stack(self._each(apply, _unstacked(fluxes[0])), axis=1), fluxes[1]
        return z, jnp.zeros_like(z[:, 0]) if gamma is None else apply(gamma)

    def _each(self, transform: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """Small fields share their kernels. Large ones go apart, to stay in the cache."""
        if len(items) == 1 or math.prod(self.lengths) > _MOST_TOGETHER:
            return [*map(transform, items)]
        return _unstacked(jax.vmap(transform)(jax.tree.map(lambda *each: jnp.stack(each), *items)))

    def _analyse(self, field: Array) -> _Spectrum:
        field = field.reshape(-1, *self.grid.shape)
        for a in self.bounded:
            field = self.paddings[a].continued(field, a + 1)
        centre = lambda a: [slice(None) if b == a else n // 2 for b, n in enumerate(self.lengths)]
        slopes = [each.chord(field[:, *centre(a)]) for a, each in enumerate(self.paddings)]
        # Under a tilt the line would be as large as the high end, everywhere.
        slope = jnp.where(self.tilt.any(), 0, jnp.stack(slopes, axis=1))
        levelled = (field - self._line(slope)) * self.levelling
        return _Spectrum(to_waves(levelled, self.lengths), slope)

    def _synthesise(self, waves: Array) -> Array:
        field = from_waves(waves, self.lengths)
        return self._inside(field) * self._inside(1 / self.levelling)

    def _line(self, slope: Array) -> Array | float:
        slopes = [along(slope[:, a], 0, self.ndim + 1) for a in range(self.ndim)]
        return sum(slopes[a] * self.offsets[a] for a in self.bounded)

    def _inside(self, padded: Array | float) -> Array:
        """The grid's part of a padded field, flattened."""
        leading = jnp.shape(padded)[: -self.ndim]
        field = jnp.broadcast_to(padded, (*leading, *self.lengths))
        for a, padding in enumerate(self.paddings):
            field = padding.inside(field, len(leading) + a)
        return field.reshape(*leading, -1)


def stop_band(angle: Array) -> Array:
    """One minus the maximally flat low-pass filter, a polynomial in sin²(angle / 2)."""
    s = jnp.sin(angle / 2) ** 2
    series = jnp.zeros_like(s)
    for j in reversed(range(_STOP_ORDER)):
        series = series * (1 - s) + math.comb(_PASS_ORDER - 1 + j, j)
    return s**_PASS_ORDER * series


@jax.custom_jvp
def _exp(z: Array) -> Array:
    """`jnp.exp` takes a second real exponential, in case the first overflows."""
    size = jnp.exp(z.real)
    return lax.complex(size * jnp.cos(z.imag), size * jnp.sin(z.imag))


_exp.defjvps(lambda change, value, z: change * value)  # Or XLA takes every sine many times over.


def _unstacked(stacked: Any) -> list[Any]:
    leaves, layout = jax.tree.flatten(stacked)
    members = zip(*map(jnp.unstack, leaves), strict=True)
    return [jax.tree.unflatten(layout, each) for each in members]


def _on_line(field: _Spectrum, symbol: Symbol) -> Array:
    return jnp.sum(field.slope * symbol.on_lines, axis=-1, keepdims=True)


def only_discounts(model: Model) -> bool:
    """Whether the generator is a·y + b, for constant scalars."""
    generator = model.generator
    return (
        generator.shape == (1,)
        and generator.degree(Y) <= 1
        and not generator.degree(T, X, Z, GAMMA)
    )


def constant_rate(model: Model) -> Array | float:
    """∂f/∂y if that is one constant, and otherwise 0."""
    generator = model.generator
    if generator.shape != (1,) or not generator.degree(Y) or not generator.has_constant_slope(Y):
        return 0.0
    return jax.jacfwd(generator, Y)(*map(jnp.zeros, generator.argument_shapes)).sum()
