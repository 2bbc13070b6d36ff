"""The forward process in Fourier space, for coefficients that are free of x."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.precision import full_precision
from ..._grid.grid import Grid, along
from ..._problem.model import JumpModel, Model, T
from ..interface import once_unless
from ..mark_rules import mark_rule, share_of


class Symbol(NamedTuple):
    """A linear operator, by what it does to exp(i k·x) on a tensor grid of k, and to x."""

    on_waves: Array
    on_lines: Array


class Symbols:
    """The generator L of X, and the operators that give Z and Γ, at any time."""

    def __init__(self, model: Model, grid: Grid, nodes: int, wavenumbers: Sequence[Array]) -> None:
        self.model, self.grid, self.nodes, self.wavenumbers = model, grid, nodes, wavenumbers
        self.k = [along(k, axis, len(wavenumbers)) for axis, k in enumerate(wavenumbers)]
        self.origin = jnp.zeros(len(wavenumbers))
        self.unit_jumps = [
            once_unless(jumps.size.degree(T), functools.partial(self._unit_jumps, jumps))
            for jumps in model.jumps
        ]

    def generator(self, t: Array | float) -> Symbol:
        drift = self.model.drift(t, self.origin)
        waves = 1j * self._dot(drift) + jnp.sum(self.z(t).on_waves ** 2, axis=0) / 2
        for source, jumps in zip(self.model.jumps, self._jumps(t, weighted=False), strict=True):
            waves += jumps.on_waves
            if source.compensated:
                waves -= 1j * self._dot(jumps.on_lines)
            else:
                drift += jumps.on_lines
        return Symbol(waves, drift)

    def z(self, t: Array | float) -> Symbol:
        """With a first axis for the Brownian motions."""
        columns = self.model.diffusion(t, self.origin).T
        return Symbol(1j * jax.vmap(self._dot)(columns), columns)

    def gamma(self, t: Array | float) -> Symbol | None:
        parts = list(self._jumps(t, weighted=True))
        return jax.tree.map(lambda first, *rest: sum(rest, first), *parts) if parts else None

    def _dot(self, vector: Array) -> Array:
        return sum((k * entry for k, entry in zip(self.k, vector, strict=True)), jnp.zeros(()))

    def _jumps(self, t: Array | float, weighted: bool) -> Iterator[Symbol]:
        for jumps, unit_jumps in zip(self.model.jumps, self.unit_jumps, strict=True):
            waves, lines = unit_jumps(t)[weighted]
            rate = jumps.rate(t, self.origin[:, None])[0]
            yield Symbol(rate * waves, rate * lines)

    def _unit_jumps(self, jumps: JumpModel, t: Array | float) -> tuple[Symbol, Symbol]:
        """u ↦ ∫ (u(x + c) − u(x)) ν(de), without η and with it."""
        plain = self._closed_form(jumps)
        if plain is not None and not jumps.weight.degree(0):
            eta = jumps.weight(jnp.zeros(jumps.marks.shape))
            return plain, Symbol(eta * plain.on_waves, eta * plain.on_lines)
        marks, weights = mark_rule(jumps, self.grid, share_of(self.nodes, self.model, jumps))
        sizes = jax.vmap(lambda e: jumps.size(t, self.origin, e))(marks)
        return plain or self._summed(sizes, weights[0]), self._summed(sizes, weights[1])

    def _closed_form(self, jumps: JumpModel) -> Symbol | None:
        if not jumps.size_is_mark:
            return None
        k, marks = jnp.stack(jnp.broadcast_arrays(*self.k), -1), jumps.marks
        waves = marks.exponent(k.reshape(k.shape[:-1] + marks.shape))
        return None if waves is None else Symbol(waves, marks._first_moment().reshape(-1))

    def _summed(self, sizes: Array, weights: Array) -> Symbol:
        # exp(a + b) − 1 = expm1(a)·exp(b) + expm1(b) makes the sum over nodes a matrix product,
        # and spares the small jumps of a Lévy measure any cancellation.
        first = jnp.expm1(1j * self.wavenumbers[0][:, None] * sizes[:, 0]) * weights
        phase = lambda size: sum(
            (k * entry for k, entry in zip(self.k[1:], size[1:], strict=True)), 0 * size[0]
        )
        rest = jnp.expm1(1j * jax.vmap(phase)(sizes))
        contract = lambda left, right: jnp.tensordot(left, right, 1, precision=full_precision())
        return Symbol(contract(first, 1 + rest) + contract(weights, rest), contract(weights, sizes))
