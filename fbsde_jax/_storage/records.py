"""Today's objects as plain data, and back.

Plain data are numbers, strings, NumPy arrays, and tuples, lists and dicts of them. A record is a
dict that says its kind under `KIND`. Kinds and their keys are the format, and classes are not: if
a class is renamed, changed or deleted, this file must go on reading its kind.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbsde_jax

from .._base import columns
from .._base.checks import is_ours, require_concrete
from .._cloud import check, features, receipts, sources, surface
from .._cloud import solution as sampled
from .._grid.grid import Axis
from .._methods.nodal import CompactScheme, DenseScheme
from .._methods.spectral import HybridScheme
from .._problem import events, model, own_laws
from .._problem.bounds import Bounds
from .._problem.feedback import Control
from .._problem.term import Term
from .._search.batch import BatchSolver
from .._search.extent import Extent
from .._search.following import Following
from .._search.plan import Plan
from .._search.setting import Room, Setting
from .._search.solver import Solver
from .._solution import accuracy
from .._solution.paths import Arrivals
from .._solution.solution import Solution
from .._time.control import BestControl
from .._tracing.hidden_kinks import Tiles
from .._tracing.portable import function_from_data, function_to_data
from .._tracing.traced import Traced
from ..finance._batches import Settings
from ..finance._european import OneStep
from ..finance._fit import SmileFit
from ..finance._groups import Leg
from ..finance._pricing import Pricer, Tolerance
from ..finance._table import Table
from . import settings

KIND = "__kind__"
Record = dict[str, Any]

# Users get these, but not by name.
_UNNAMED = {
    "compact scheme": CompactScheme,
    "dense scheme": DenseScheme,
    "hybrid scheme": HybridScheme,
    "solver of a batch": BatchSolver,
    "fit of smiles": SmileFit,
    "jumps along paths": Arrivals,
    "solution on a cloud": sampled.SampledSolution,
}
_PARTS = {
    "axis": Axis,
    "labels of an axis": columns.Axis,
    # Of a solver.
    "plan": Plan,
    "setting": Setting,
    "extent": Extent,
    "following": Following,
    "room": Room,
    "settings of a batch": Settings,
    "leg": Leg,
    "inversion": OneStep,
    # Of a solution.
    "accuracy": accuracy.Accuracy,
    "goal": accuracy.Goal,
    "policy": BestControl,
    "problem": model.Model,
    "shapes": model.Shapes,
    "coefficient": Term,
    "jumps": model.JumpModel,
    "box": model.Box,
    "switches": model.Switches,
    "event": events.Event,
    "control": Control,
    "tiles": Tiles,
    # Of one on a cloud.
    "surface": surface.Surface,
    "basis": features.Basis,
    "regression": features.Fit,
    "stacked jumps": sources.Sources,
    "evidence": sampled.Evidence,
    "march": check.March,
    "steps of a march": receipts.Leg,
}


@functools.cache
def handed_out() -> dict[str, type]:
    """The classes whose objects users hold, by kind. A public one's kind is its name."""
    modules = {"": fbsde_jax, "finance.": fbsde_jax.finance}
    public = {a + name: getattr(each, name) for a, each in modules.items() for name in each.__all__}
    is_instantiable = lambda cls: inspect.isclass(cls) and not inspect.isabstract(cls)
    return {kind: cls for kind, cls in public.items() if is_instantiable(cls)} | _UNNAMED


def plain(value: Any) -> Any:
    """Users' own classes and functions are left for pickle to name."""
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {key: plain(each) for key, each in value.items()}
    return value if (record := _record(value)) is None else plain(record)


def rebuilt(data: Any) -> Any:
    if type(data) in (tuple, list):
        return type(data)(map(rebuilt, data))
    if type(data) is not dict:
        return data
    fields = {key: rebuilt(each) for key, each in data.items() if key != KIND}
    if (kind := data.get(KIND)) is None:
        return fields
    return _READERS[kind](**fields) if kind in _READERS else _filled(_classes()[kind], fields)


@functools.cache
def _classes() -> dict[str, type]:
    return {k: cls for k, cls in (handed_out() | _PARTS).items() if _field_names(cls)}


@functools.cache
def _kinds() -> dict[type, str]:
    return {cls: kind for kind, cls in _classes().items()}


def _field_names(cls: Any) -> list[str]:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


def _fields(value: Any) -> Record:
    return {name.lstrip("_"): getattr(value, name) for name in _field_names(type(value))}


def _filled(cls: Any, fields: Record) -> Any:
    """Without the checks of its constructor, which a batch or a standard error would fail."""
    given = {name: fields[key] for name in _field_names(cls) if (key := name.lstrip("_")) in fields}
    if issubclass(cls, tuple):
        return cls(**given)
    optional = (each for each in dataclasses.fields(cls) if each.default is not dataclasses.MISSING)
    defaults = {each.name: each.default for each in optional if each.name not in given}
    vars(value := object.__new__(cls)).update(given | defaults)
    return value


def _record(value: Any) -> Record | None:
    """One level of it. None if it is plain already, or is none of ours."""
    if isinstance(value, jax.Array):
        return _array_record(value)
    if isinstance(value, columns.LabelledArray | columns.LabelledWords):
        values = tuple(value) if isinstance(value, tuple) else np.asarray(value)
        return {KIND: "labelled", "values": values, "axes": value.axes}
    if isinstance(value, Traced):
        parts = {"programs": function_to_data(value), "constants": value.constants}
        return {KIND: "function", **parts, "tiles": value.tiles}
    if isinstance(value, own_laws.Sealed):
        return {KIND: "law", "law": value.open()}
    if (kind := _kinds().get(type(value))) is not None:
        return {KIND: kind} | _WRITERS.get(kind, _fields)(value)
    return _tree_record(value)


def _array_record(array: jax.Array) -> Record:
    require_concrete(
        array, "A traced value cannot be pickled. Return it from `jit` or `vmap` first."
    )
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        data, impl = jax.random.key_data(array), str(jax.random.key_impl(array))
        return {KIND: "key", "data": np.asarray(data), "impl": impl}
    return {KIND: "array", "values": np.asarray(array)}


def _tree_record(tree: Any) -> Record | None:
    """A user's own pytree, such as the parameters of a fit, with numbers in place of its leaves."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_ours)
    if not any(isinstance(leaf, jax.Array) for leaf in leaves):
        return None
    return {
        KIND: "tree",
        "leaves": leaves,
        "outline": jax.tree.unflatten(structure, range(len(leaves))),
    }


def _problem_fields(problem: model.Model) -> Record:
    fields = _fields(problem)
    bounds = fields.pop("bounds") or Bounds(None, None, None)
    return fields | {
        "obstacle": bounds.lower,
        "ceiling": bounds.upper,
        "exercise_times": bounds.times,
    }


def _problem(obstacle: Any, exercise_times: Any, ceiling: Any = None, **rest: Any) -> model.Model:
    bounds = (obstacle or ceiling) and Bounds(obstacle, ceiling, exercise_times)
    return _filled(model.Model, rest | {"bounds": bounds})


def _solution_fields(solution: Solution) -> Record:
    """On a grid, it is read without the dynamics, but for the sizes of jumps."""
    problem, nothing = solution._model, dict.fromkeys(("drift", "diffusion", "generator"))
    control: Any = problem.feedback if isinstance(problem.feedback, Control) else None
    if control and not control.moves("size"):
        control = dataclasses.replace(control, numbers=None, places=())
    rates: Any = dict.fromkeys(("intensity", "law", "weight", "integrand"))
    jumps = tuple(dataclasses.replace(each, **rates) for each in problem.jumps)
    problem = dataclasses.replace(problem, **nothing, jumps=jumps, feedback=control)  # type: ignore[arg-type]
    return _fields(solution) | {"model": problem}


def _solver(**fields: Any) -> Solver:
    return _filled(Solver, fields if "plan" in fields else settings.solver_fields(**fields))


@dataclasses.dataclass(frozen=True)
class _ShareOfStrike(Tolerance):
    """Of the largest strike, for calls and puts without a barrier. For the rest it is money."""

    value: float

    def of(self, table: Table) -> Any:
        relative = all(group.leg.relative for group in table.groups)
        return self.value * (np.nanmax(table.columns["strike"]) if relative else 1)


def _pricer_fields(pricer: Pricer) -> Record:
    tol = pricer._tol
    per_strike = isinstance(tol, _ShareOfStrike)
    return {"settings": pricer._settings, "tol": tol.value, "per_strike": per_strike}


def _pricer(tol: Any, per_strike: bool, **fields: Any) -> Pricer:
    found = fields["settings"] if "settings" in fields else settings.of_pricer(**fields)
    tolerance = (_ShareOfStrike if per_strike else Tolerance)(tol)
    return _filled(Pricer, {"settings": found, "tol": tolerance})


_WRITERS: dict[str, Callable[[Any], Record]] = {
    "problem": _problem_fields,
    "Solution": _solution_fields,
    "finance.Pricer": _pricer_fields,
}
_READERS: dict[str, Callable[..., Any]] = {
    "array": lambda values: jax.device_put(values),
    "key": lambda data, impl: jax.random.wrap_key_data(data, impl=impl),
    "tree": lambda leaves, outline: jax.tree.map(leaves.__getitem__, outline),
    "labelled": columns.with_axes,
    "function": function_from_data,
    "law": own_laws.sealed_anew,
    "problem": _problem,
    "Solver": _solver,
    "finance.Pricer": _pricer,
}
