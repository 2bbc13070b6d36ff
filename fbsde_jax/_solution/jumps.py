"""U, the fourth unknown of the BSDE: the jump in Y that a jump in X makes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.arrays import xp
from .._base.checks import as_count, as_floats
from .._base.chunks import pointwise
from .._base.compiling import to_device, to_host
from .._grid.grid import along
from .._problem.feedback import Control
from .._problem.model import Model
from .._problem.term import MARK


def jump_in_y(solution: Any, x: Any, e: Any, t: Any, source: Any) -> Array:
    if solution.status.ndim:
        return jax.vmap(lambda member: jump_in_y(member, x, e, t, source))(solution)
    model, (x, t, leading), e = solution._model, solution._points(x, t), as_floats("e", e)
    source, owners = as_count("source", source, least=0), model.switches and model.switches.owners
    most = max(map(owners.count, owners)) if owners else len(model.jumps)
    if source >= most:
        raise ValueError(f"`source` is {source}, but this solution has {most} sources of `jumps`.")
    if not owners:
        return _by_source(solution, x, e, t, leading, source)
    # Each regime takes its own source of that number, and has no jump if it lacks one.
    own = lambda regime: along(
        np.arange(model.switches.count) == regime, 0, len(model.shapes.value)
    )
    sources = (k for k, regime in enumerate(owners) if k - owners.index(regime) == source)
    first, *rest = (own(owners[k]) * _by_source(solution, x, e, t, leading, k) for k in sources)
    return sum(rest, first)


def _by_source(
    solution: Any, x: Any, e: Any, t: Any, leading: tuple[int, ...], source: int
) -> Array:
    model = solution._model
    mark, state = model.jumps[source].size.argument_shapes[MARK], model.shapes.state
    own = e.shape[: e.ndim - len(mark)]
    pairs = zip(own[::-1], leading[::-1], strict=False)
    if own + mark != e.shape or any(1 != a != b != 1 for a, b in pairs):
        raise ValueError(
            f"`e` must end in the marks' shape, {mark}, and before that broadcast against the "
            f"points' {leading}, but has shape {e.shape}."
        )
    leading = np.broadcast_shapes(leading, own)
    rows = lambda each, shape: xp.broadcast_to(each, leading + shape).reshape(-1, *shape)
    points, control = rows(x, state), rows(t, ())
    if isinstance(model.feedback, Control) and model.feedback.moves("size"):
        control = to_host(solution.control(points, rows(t, ())))
    size = _size((model, source), rows(t, ()), points, rows(e, mark), control)
    landed = x + size.reshape(leading + state)
    # Where X has stopped, it jumps no more.
    stopped = to_host(model).outside(points.reshape(len(points), -1))
    landed = xp.where(stopped.reshape(leading + (1,) * len(state)), x, landed)
    after, before = to_host((solution.y(landed, t), solution.y(x, t)))
    return to_device(after - before)


@pointwise(1024)
def _size(given: tuple[Model, int], t: Array, x: Array, mark: Array, control: Array) -> Array:
    model, source = given
    if isinstance(model.feedback, Control) and model.feedback.moves("size"):
        model = model.feedback.member(model, control)
    return model.jumps[source].size(t, x, mark)
