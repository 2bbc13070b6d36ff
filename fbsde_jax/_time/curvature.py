"""Second derivatives where every step makes new kinks.

Part of such a derivative comes from the motion of the kinks, which autodiff cannot see at nodes.
What it gives instead does not converge, so it is NaN. None of this reaches the compiled program of
a value or of a first derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._grid.grid import Grid, mesh
from .._problem.feedback import Control
from .._problem.model import Model
from .._problem.term import GAMMA, Y, Z
from .newton import Root, Terms
from .schedule import Step
from .step import State, Stepper, remembering


class _Watch(NamedTuple):
    regime: Array  # At each node. It changes by more than ½ only across a kink.
    crossed: Array


def with_kinks_watched(inner: Stepper, model: Model, grid: Grid) -> Stepper:
    """Many problems never meet their kinks, such as one that only guards Y against 0."""
    control = model.feedback if isinstance(model.feedback, Control) else None
    if _always_meets(model) or not (control or model.generator.branches(Y, Z, GAMMA)):
        return inner
    nodes = mesh(grid)

    def sides(state: State, t: Array) -> Array:
        switches = lambda *own: model.generator.switches(t, *own, of=(Y, Z, GAMMA))
        return 1.0 * (jax.vmap(switches, -1, -1)(nodes, state.later.y, state.z, state.gamma) > 0)

    def start(y: Array, t: Array) -> State:
        state = inner.start(y, t)
        regime = jnp.full((1, grid.size), jnp.nan) if control else sides(state, t)
        return remembering(state, watch=_Watch(regime, jnp.zeros((), bool)))

    def step(prepared: Any, state: State, at: Step, terms: Terms) -> tuple[State, Root]:
        (before, crossed), (state, root) = (
            state.memory["watch"],
            inner.step(prepared, state, at, terms),
        )
        regime = control.place_of(root.control) if control else sides(state, at.time)
        regime = jax.lax.stop_gradient(regime)
        on_grid = regime.reshape(-1, *grid.shape)
        changes = regime - before, *(jnp.diff(on_grid, axis=a) for a in range(1, on_grid.ndim))
        for change in changes:
            crossed |= (abs(change) > 0.5).any()
        return remembering(state, watch=_Watch(regime, crossed)), root

    return inner._replace(start=start, step=step)


def first_order_at_kinks(fields: Any, model: Model, last: State) -> Any:
    """The same values and first derivatives."""
    if not (_always_meets(model) or "watch" in last.memory):
        return fields
    crossed = last.memory["watch"].crossed if "watch" in last.memory else True
    return jax.tree.map(lambda field: _first_order(field, crossed), fields)


def _always_meets(model: Model) -> bool:
    """As far as can be told: with feedback, a step does not keep Z and Γ."""
    feedback, kinked = model.feedback, model.generator.branches(Y, Z, GAMMA)
    coupled = feedback and not isinstance(feedback, Control) and feedback.switches(model)
    return bool(model.american or coupled or (feedback and kinked))


@jax.custom_jvp
def _first_order(field: Array, crossed: Any) -> Array:
    return field


@jax.custom_jvp
def _ones(field: Array, crossed: Any) -> Array:
    return jnp.ones_like(field)


_first_order.defjvp(lambda at, changes: (at[0], changes[0] * _ones(*at)))
_ones.defjvp(lambda at, changes: (_ones(*at), changes[0] * jnp.where(at[1], jnp.nan, 0)))
