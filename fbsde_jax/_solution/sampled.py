"""The result of a solve on a cloud."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import loops
from .._base.checks import describe, enforce, is_concrete
from .._base.errors import Status
from .._expectations.cloud.sources import Sources
from .._expectations.cloud.surface import Surface, before, exposure, payoffs, with_slopes
from .._problem.model import Model
from .solution import Solution

_MARGIN = 0.15  # Of the samples' range, on either side, within which the fit is read.
_BATCH = {"y": 4096, "z": 4096, "gamma": 8}


class SampledSolution(Solution):
    """A `Solution` that holds fitted functions, and no values at nodes. `grid` is the cloud."""

    _surfaces: Any = None
    _sources: Sources | None = None
    _unit: Any = 1.0  # Its derivative is NaN where that of the values would be wrong.

    def __init__(
        self,
        cloud: Any,
        surfaces: Surface,
        status: Array,
        error: Array,
        model: Model,
        sources: Sources | None,
        every_step: bool,
        unit: Array,
    ) -> None:
        nothing: Any = None
        self.grid, self.times, self.status, self.error = cloud, surfaces.time, status, error
        self.y_values = self.z_values = self.gamma_values = self.scheme = nothing
        self._model, self._every_step = model, every_step
        self._surfaces, self._sources = surfaces, sources
        self._unit = unit

    def plot(self, *args: Any, **options: Any) -> Any:
        raise TypeError("`plot` needs a `Grid`. On a `Cloud`, read `y` along a line and draw that.")

    def to_xarray(self) -> Any:
        raise TypeError("`to_xarray` needs a `Grid`. On a `Cloud`, read `y` at your own points.")

    def __repr__(self) -> str:
        parts = [f"batch of shape {self.status.shape}" if self.status.ndim else repr(self.grid)]
        if is_concrete((self.status, self.error)):
            failures = sorted({Status(int(code)).name for code in np.ravel(self.status)} - {"OK"})
            parts.append(f"failed: {', '.join(failures)}" if failures else "ok")
            parts.append(f"error ≈ {np.max(np.asarray(self.error)):.1e}")
        return f"Solution({', '.join(parts)})"

    def _read(self, field: str, x: Any, t: Any) -> Array:
        x, t, leading = self._points(x, t)
        values, near, saved = _read(self, field, leading, x, t)
        if is_concrete((near, saved)) and not (near and saved):
            far = "`x` must lie where the cloud has samples. Move `x0`, or raise `spread`."
            unsaved = f"`t` must be among {describe(self.times)}. Pass `save=` to `solve`."
            enforce([(saved, unsaved), (near, far)])
        return values


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _read(solution: SampledSolution, field: str, leading: Any, x: Array, t: Array) -> Any:
    """The values, whether all points are near samples, and whether all times were saved."""
    state, noise, value = solution._model.shapes
    points = jnp.broadcast_to(x, leading + state).reshape(-1, int(np.prod(state)))
    times = jnp.broadcast_to(t, leading).ravel() if t.ndim else None

    def of_one(solution: SampledSolution) -> Any:
        at = lambda item: _at_point(solution, field, item[0], t if times is None else item[1])
        return loops.map(at, (points, times), batch_size=_BATCH[field])

    for _ in solution.status.shape:
        of_one = jax.vmap(of_one)
    values, near, saved = of_one(solution)
    shape = solution.status.shape + leading + value + noise * (field == "z")
    return values.reshape(shape), near.all(), saved.all()


def _at_point(solution: SampledSolution, field: str, x: Array, t: Array) -> Any:
    model, times, ok = solution._model, solution.times, solution.status == Status.OK
    nearest = jnp.argmin(abs(times - t))
    saved = model.same_time(times[nearest], t)
    if not solution._every_step:
        value, near = _on_surface(solution, field, x, nearest, t)
    else:
        pair = jnp.clip(jnp.sum(times <= t), 1, len(times) - 1) + np.array([-1, 0])
        pair, (start, end) = jnp.where(saved, nearest, pair), times[pair]
        share = (t - start) / jnp.where(end > start, end - start, 1)
        at = lambda index, t: _on_surface(solution, field, x, index, t)
        (first, second), near = jax.vmap(at)(pair, jnp.stack([t, times[pair[1]]]))
        value, near = first + share * (second - first), near.any()
        saved |= (t >= 0) & (t <= times[-1])
    # Multiplying by NaN, unlike selecting it, spoils the derivatives too.
    return value * jnp.where(near & saved & ok, solution._unit, jnp.nan), near | ~ok, saved | ~ok


def _on_surface(solution: SampledSolution, field: str, x: Array, index: Array, t: Array) -> Any:
    model, sources = solution._model, solution._sources
    surface: Surface = jax.tree.map(lambda leaf: leaf[index], solution._surfaces)
    exact = model.same_time(surface.time, model.horizon)
    function = before(model, t, surface.after(model, surface.y))
    indices = surface.basis.indices(payoffs(model, surface.time), x)
    near = exact | (_within(x, surface.basis.bounds) & _within(indices, surface.index_bounds))
    value, slopes = with_slopes(function, x)
    if field == "z":
        return exposure(model, t, x, slopes), near
    if field == "y" or sources is None:
        return value * (field == "y"), near
    bend = lambda size: function(x + size) - value - slopes @ size
    return slopes @ sources.mean(t, weighted=True)(x) + sources.integral(t, x, bend), near


def _within(values: Array, bounds: Array) -> Array:
    margin = _MARGIN * (bounds[1] - bounds[0]) + 1e-5 * abs(bounds).max(axis=0)
    return jnp.all((values >= bounds[0] - margin) & (values <= bounds[1] + margin))
