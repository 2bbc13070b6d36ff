"""Expectations from a space and a propagator.

v = E[Y + ∫ F ds] solves ∂v/∂s = L v + F over a step. Correcting it by h/2·(f − F) makes the
trapezoid rule, and keeps steady states exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.loops import once_unless
from .._base.special import exprel
from .._grid.grid import Grid, mesh
from .._problem.model import Model
from .._space.interface import Coefficients, Field, Space, ZGamma
from .bounds import Projection
from .operator import Expectation, Expected, Later
from .propagators import Advanced, Limits, Propagator


class Engine:
    """An `Operator`. A policy gives it `coefficients` in place of the problem's own."""

    def __init__(
        self,
        model: Model,
        grid: Grid,
        space: Space,
        propagator: Propagator,
        coefficients: Callable[[Any], Coefficients] | None = None,
    ) -> None:
        self.model, self.grid, self.space, self.propagator = model, grid, space, propagator
        self.varies = space.varies
        self.coefficients = once_unless(self.varies, coefficients or space.coefficients)
        # A term rate·y of the generator, with a constant rate, is integrated along with L. If the
        # rest is a constant too, both commute with L, and then the propagator needs no source.
        self.rate = model.constant_rate() if propagator.exact else None
        self.commutes = propagator.exact and model.only_discounts and not model.box
        growth = None if self.commutes else self.rate
        self.generator = once_unless(
            self.varies, lambda t: space.generator(self.coefficients(t)._replace(growth=growth))
        )
        self.side = model.box and once_unless(
            model.sides_vary, lambda t: model.on_sides(t, mesh(grid))
        )
        self.projection = None
        if propagator.projects and model.american:
            self.projection = Projection(model, grid, self.generator)

    def under(self, coefficients: Callable[[Any], Coefficients]) -> "Engine":
        return Engine(self.model, self.grid, self.space, self.propagator, coefficients)

    def over(self, h: Array) -> Expectation:
        space, rate = self.space, 0.0 if self.rate is None else self.rate
        # With a rate, this is the weight at which the trapezoid rule is exact for a constant source.
        growth, duration = jnp.exp(rate * h), h * exprel(rate * h)
        weight = h / 2 if self.rate is None else duration / (1 + growth)
        prepared = once_unless(self.varies, lambda t: self.propagator.over(self.generator(t), h))

        def advance(y: Field, source: Any, t: Array) -> Advanced:
            u, *sources = space.encode(y) if source is None else space.encode(y, source)
            side = self.side and (lambda left: self.side(t + left * h))  # type: ignore[misc]
            floor = self.projection and self.projection.over(y, t, h)
            return prepared(t + h / 2)(u, *sources or [None], Limits(side, floor))

        advance = jax.checkpoint(advance) if self.propagator.stages else advance

        def expect(later: Later, t: Array) -> Expected:
            if self.commutes:
                source = self.model.constant_source()
                grown = jnp.expm1(rate * h) * later.y + duration * source
                end, change, held = advance(growth * later.y + duration * source, None, t)
            else:
                source, grown = later.f if self.rate is None else later.f - rate * later.y, 0
                end, change, held = advance(later.y, source, t)
            v = space.decode(end)
            own = weight if held is None else jnp.where(held, 0, weight)
            explicit = own * (source if self.rate is None else source + rate * v)
            return Expected(
                known=v - explicit,
                weight=own,
                v=v,
                z_gamma=lambda: self._z_gamma(end, t),
                change=lambda: grown + space.decode(change) - explicit,
            )

        return expect

    def z_gamma(self, y: Field, t: Array) -> ZGamma:
        return self._z_gamma(*self.space.encode(y), t)

    def status(self, y: Field, longest_step: Array) -> Array:
        return self.space.status(y, longest_step)

    def _z_gamma(self, u: Array, t: Array) -> ZGamma:
        of_u = lambda u, t: self.space.z_gamma(u, self.coefficients(t))
        return (jax.checkpoint(of_u) if self.propagator.stages else of_u)(u, t)
