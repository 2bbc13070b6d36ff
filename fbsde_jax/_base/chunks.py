"""Work on many rows, a bounded number at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import loops
from .checks import is_eager


def in_chunks(function: Callable[..., Any], arrays: Sequence[Any], most: int) -> Any:
    """`function(*arrays)`, whose results have a row for each of theirs. Scalars serve all rows."""
    if (count := len(arrays[0])) <= most:
        return function(*arrays)
    xp, chunks = np if is_eager(arrays) else jnp, -(-count // most)
    # The last row fills the last chunk, so that all have one shape.
    rows = xp.minimum(xp.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
    if xp is np:
        parts = [function(*(a[each] if a.ndim else a for a in arrays)) for each in rows]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
    on_rows = lambda each: function(*(jnp.asarray(a)[each] if a.ndim else a for a in arrays))
    results = loops.map(jax.checkpoint(on_rows), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
