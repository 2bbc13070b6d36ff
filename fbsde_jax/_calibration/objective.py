"""The checked arguments of a calibration, as a function of one flat vector."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.boundary import warn
from .._base.checks import fill_masked, require_concrete
from .._base.columns import as_numbers, is_number
from .._base.compiling import REPEATED, Program
from .._tracing.staging import Staged, staged
from .flatten import check_labels_like, flatten, is_numeric, name_entries, read_like, unflatten
from .least_squares import Bounds, Linearization, Vector, magnitude


class Objective(eqx.Module):
    """A calibration on flat vectors. It is an argument of the compiled steps, which reuse it."""

    predict: Staged  # The line searches and the Jacobian share its one trace.
    initial: Any
    observed: Float[np.ndarray | Array, " observations"]
    weights: Float[np.ndarray | Array, " observations"]
    box: Bounds

    def predicted(self, x: Float[Array, " parameters"]) -> Float[Array, " observations"]:
        outputs = self.predict(unflatten(x, self.initial))
        floats = lambda a: jnp.ravel(a if eqx.is_inexact_array(a) else a.astype(float))
        return jnp.concatenate([floats(a) for a in jax.tree.leaves(outputs)])

    def weigh(self, values: Any, xp: ModuleType = np) -> Any:
        """weights · values along the last axis, and 0 even for NaN where the weight is 0."""
        return self.weights * xp.where(self.weights > 0, values, 0)

    def linearize(self, x: Vector) -> Linearization:
        jacobian, predicted = jax.device_get(_with_jacobian(self, x, work=REPEATED))
        precision = max(jnp.finfo(a.dtype).eps for a in (x, predicted))
        round_off = float(32 * precision * np.linalg.norm(self.weigh(predicted)))
        jacobian = self.weigh(jacobian.T).T
        # Scaling would blow a column of mere round-off up into a direction to follow.
        effect = np.linalg.norm(jacobian, axis=0) * magnitude(x)
        jacobian[:, (effect < round_off) | (self.box.lower == self.box.upper)] = 0
        residuals = self.weigh(predicted - self.observed)
        return Linearization(x, residuals, jacobian, predicted, round_off)


@Program
def _with_jacobian(objective: Objective, x: Any) -> tuple[Array, Array]:
    """The one program that the default search compiles."""
    differentiate = jax.jacfwd if x.size <= 4 * objective.observed.size else jax.jacrev
    return differentiate(lambda x: (objective.predicted(x),) * 2, has_aux=True)(x)


def _as_arrays(predict: Callable[[Any], Any], params: Any) -> Any:
    return jax.tree.map(jnp.asarray, predict(params))


def read_objective(
    predict: Callable[[Any], Any], initial: Any, observed: Any, weights: Any, bounds: Any
) -> tuple[Objective, Any]:
    """Check the arguments. Returns the objective and the shapes of the predictions."""
    if not callable(predict):
        raise TypeError(f"`predict` must be a function of the parameters, not {predict!r}.")
    initial, labelled = _read_initial(initial), initial
    box = _read_bounds(bounds, initial, labelled)

    try:
        program = staged(jax.tree_util.Partial(_as_arrays, predict), initial)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "`predict` cannot be compiled. Write it with `jax.numpy` instead of `math` or `numpy`, "
            "use `jnp.where` instead of `if`, and call `tune` outside it."
        ) from error
    observed, weights = _read_observations(program.shapes, observed, weights)
    return Objective(program, initial, observed, weights, box), program.shapes


def _read_observations(outputs: Any, observed: Any, weights: Any) -> tuple[Any, Any]:
    """As flat vectors, with a weight of 0 for what is left out."""
    check_labels_like(outputs, {"observed": observed, "weights": weights})
    read = functools.partial(read_like, outputs, name="observed", model="the result of `predict`")
    values = read(observed, exact=True)
    mask = lambda a: np.broadcast_to(a.mask if np.ma.isMaskedArray(a) else False, np.shape(a))
    masked = read(jax.tree.map(mask, observed), exact=True) == 1
    weights = fill_masked(weights, 0)
    weights = read(weights, name="weights", model="`observed`", default=1.0, fill=np.nan)
    observed, weights = values, np.where(masked, 0, weights)
    for name, column in {"observed": observed, "weights": weights}.items():
        if (missing := np.isnan(column) & (weights != 0)).any():
            where, weights = name_entries(outputs, missing, name), np.where(missing, 0, weights)
            if not weights.any():
                raise ValueError(
                    f"`{name}` is NaN or missing at {where}, so nothing is left to fit."
                )
            warn(f"`{name}` is NaN or missing at {where}. The fit leaves such entries out.")
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        where = name_entries(outputs, bad, "weights")
        raise ValueError(f"`weights` must be finite and not negative. Correct {where}.")
    if (bad := ~np.isfinite(observed) & (weights > 0)).any():
        raise ValueError(
            f"`observed` is infinite at {name_entries(outputs, bad, 'observed')}. To leave "
            "those observations out, mask them or give them a weight of 0."
        )
    if not weights.any():
        raise ValueError("`observed` needs at least one entry whose value in `weights` is not 0.")
    return observed, weights


def _read_initial(initial: Any) -> Any:
    """`initial` with its numbers as NumPy arrays of one floating type."""
    require_concrete(
        initial, "`initial` is traced. Call `calibrate` outside `jit`, `grad` and `vmap`."
    )
    initial = jax.tree.map_with_path(_read_start, initial)
    dtype = jnp.result_type(float, *filter(eqx.is_inexact_array_like, jax.tree.leaves(initial)))
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError("`initial` must be real. Fit real and imaginary parts separately.")
    initial = jax.tree.map(lambda a: np.asarray(a, dtype) if is_numeric(a) else a, initial)
    x = flatten(initial)
    if x.size == 0:
        raise ValueError("`initial` holds no number to fit. Give each parameter a starting value.")
    if (bad := ~np.isfinite(x)).any():
        raise ValueError(f"`initial` must be finite. Correct {name_entries(initial, bad)}.")
    return initial


def _read_start(path: Any, leaf: Any) -> Any:
    """Columns and `Decimal`s as arrays. JAX's arrays and Python's numbers keep their weak types."""
    is_plain = isinstance(leaf, jax.Array | int | float | str)
    if is_plain or not (is_number(leaf) or hasattr(leaf, "__array__")):
        return leaf
    return as_numbers("initial" + jax.tree_util.keystr(path), leaf)


def _read_bounds(bounds: Any, initial: Any, labelled: Any) -> Bounds:
    """`labelled` is `initial` as it was given."""
    if bounds is None:
        bounds = None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("`bounds` must be a pair `(lower, upper)`, each shaped like `initial`.")
    check_labels_like(
        initial, {"initial": labelled, "bounds[0]": bounds[0], "bounds[1]": bounds[1]}
    )
    x = flatten(initial)
    lower = read_like(initial, bounds[0], "bounds[0]", "`initial`", default=-np.inf).astype(x.dtype)
    upper = read_like(initial, bounds[1], "bounds[1]", "`initial`", default=np.inf).astype(x.dtype)
    if (bad := ~(lower <= upper)).any():
        raise ValueError(
            "`bounds` must be `(lower, upper)` with lower ≤ upper, and None for no bound. "
            f"Correct those of {name_entries(initial, bad)}."
        )
    if (bad := (x < lower) | (x > upper)).any():
        raise ValueError(
            f"`initial` lies outside `bounds`. Move {name_entries(initial, bad)} inside."
        )
    return Bounds(lower, upper)
