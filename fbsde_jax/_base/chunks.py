"""Work on many rows, a bounded number at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import loops
from .checks import is_eager
from .compiling import Program, to_host


def in_chunks(function: Callable[..., Any], arrays: Sequence[Any], most: int) -> Any:
    """`function(*arrays)`, whose results have a row for each of theirs. Scalars serve all rows."""
    if (count := len(arrays[0])) <= most:
        return function(*arrays)
    eager, chunks = is_eager(arrays), -(-count // most)
    library = np if eager else jnp
    # The last row fills the last chunk, so that all have one shape.
    rows = library.minimum(library.arange(chunks * -(-count // chunks)), count - 1).reshape(
        chunks, -1
    )
    if eager:
        parts = [function(*(a[each] if a.ndim else a for a in arrays)) for each in rows]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    on_rows = lambda each: function(*(jnp.asarray(a)[each] if a.ndim else a for a in arrays))
    results = loops.map(jax.checkpoint(on_rows), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def in_equal_chunks(function: Callable[[Any], Any], count: int, size: int) -> Any:
    """`function(rows)` for the rows from 0 to `count`, given exactly `size` of them at a time."""
    rows = np.arange(-(-count // size) * size).reshape(-1, size)
    if is_eager(first := function(rows[0])):
        parts = [to_host(first), *(to_host(function(each)) for each in rows[1:])]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    results = loops.map(function, rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def pointwise(batch: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Map `function(shared, *point)` over arrays of points, giving NumPy arrays if they are."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(shared: Any, *points: Any) -> Any:
            return jax.vmap(lambda *point: function(shared, *point))(*points)

        mapped.__name__ = function.__name__
        program = Program(mapped)

        def run(shared: Any, *points: Any) -> Any:
            if not is_eager((shared, points)):
                return mapped(shared, *points)
            count = len(points[0])
            index = np.arange(-(-max(count, 1) // batch) * batch).reshape(-1, batch)
            filled = [
                np.resize(np.asarray(each, float), (index.size, *each.shape[1:])) for each in points
            ]
            results = [program(shared, *(each[part] for each in filled)) for part in index]
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)

        return run

    return decorate
