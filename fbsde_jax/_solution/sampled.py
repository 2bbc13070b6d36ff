"""The result of a solve on a cloud."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base import loops
from .._base.boundary import entry_point
from .._base.checks import as_choice, describe, enforce, is_concrete
from .._base.compiling import namespace, to_device, to_host
from .._base.errors import Status
from .._expectations.cloud.sources import Sources
from .._expectations.cloud.surface import Surface, before, exposure, jump_term, payoffs, with_slopes
from .._problem.model import Model
from .accuracy import FIELDS
from .solution import Solution

_MARGIN = 0.15  # Of the samples' range, on either side, within which the fit is read.
_SAME_POINT = 3e-7  # Relative. It allows for numbers that passed through float32.
_BATCH = {"y": 4096, "z": 4096, "gamma": 8}


class Start(NamedTuple):
    """What the paths that check the fit say of it at x0 and time 0."""

    tilt: Float[Array, "... p q"]  # To add to its gradient.
    gamma_shift: Float[Array, "... p"]
    errors: dict[str, Array]  # By field.
    error: Array  # The largest in Y.


class SampledSolution(Solution):
    """A `Solution` that holds fitted functions, and no values at nodes. `grid` is the cloud."""

    _surfaces: Any = None
    _start: Any = None
    _sources: Sources | None = None
    _unit: Any = 1.0  # Its derivative is NaN where that of the values would be wrong.

    def __init__(
        self,
        cloud: Any,
        surfaces: Surface,
        status: Array,
        start: Start,
        model: Model,
        sources: Sources | None,
        every_step: bool,
        unit: Array,
    ) -> None:
        nothing: Any = None
        self.grid, self.times, self.status, self.error = cloud, surfaces.time, status, start.error
        self.y_values = self.z_values = self.gamma_values = self.scheme = nothing
        self._model, self._every_step = model, every_step
        self._surfaces, self._sources = surfaces, sources
        self._start, self._unit = start, unit

    @entry_point
    def estimate(self, x: Any, t: Any = 0.0, field: str = "y") -> Array:
        """The estimated absolute error of each entry of "y", "z" or "gamma", at `x0` and time 0."""
        as_choice("field", field, FIELDS)
        x, t, leading = self._points(x, t)
        (state, noise, value), batch = self._model.shapes, self.status.shape
        xp, beside = namespace(self.grid.x0, x, t), batch + (1,) * len(leading)
        x0, x = to_host((self.grid.x0.reshape(beside + state), x))
        near = abs(x - x0) <= _SAME_POINT * abs(x0)
        at_start = (near.all(axis=-1) if state else near) & (to_host(t) == 0)
        enforce([(at_start, "On a `Cloud`, errors are estimated where `x` is `x0` and `t` is 0.")])
        shape = value + noise * (field == "z")
        unit = xp.where(at_start, 1, np.nan).reshape(at_start.shape + (1,) * len(shape))
        return to_device(to_host(self._start.errors[field]).reshape(beside + shape) * unit)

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
    start, at_start = solution._start, (surface.time == 0) & ~exact
    if field == "gamma":
        return jump_term(sources, function, t, x) + jnp.where(at_start, start.gamma_shift, 0), near
    value, slopes = with_slopes(function, x)
    tilt = jnp.where(at_start, start.tilt, 0)
    if field == "z":
        return exposure(model, t, x, slopes + tilt), near
    return value + tilt @ (x - solution.grid.x0.ravel()), near


def _within(values: Array, bounds: Array) -> Array:
    margin = _MARGIN * (bounds[1] - bounds[0]) + 1e-5 * abs(bounds).max(axis=0)
    return jnp.all((values >= bounds[0] - margin) & (values <= bounds[1] + margin))
