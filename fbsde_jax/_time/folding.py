"""Folding a function over the steps, in bounded memory under a gradient."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._base import loops
from .schedule import Step

_Carry = TypeVar("_Carry")
# Above this many values × steps, a gradient recomputes states instead of keeping them all.
_STATES_KEPT = 2**19


def is_long(count: int, size: int) -> bool:
    """Whether a gradient through `count` steps on `size` values needs checkpoints."""
    return count * size > _STATES_KEPT


def fold_steps(
    advance: Callable[[_Carry, Step], _Carry],
    carry: _Carry,
    steps: Step,
    count: Any,
    *,
    ragged: bool,
    long: bool,
) -> _Carry:
    """`loops.fold`, skipping empty steps if `ragged`. If `long`, a gradient keeps √steps states."""
    total = len(steps.time)
    root = math.isqrt(total) if long else 1
    blocks = next((n for n in range(root, root // 2, -1) if total % n == 0), root)
    idle = -total % blocks

    def unless_empty(carry: _Carry, at: Step) -> _Carry:
        # Under vmap both branches run, so the skipped one must be harmless.
        safe = at._replace(length=jnp.where(at.length > 0, at.length, steps.length.max()))
        return lax.cond(at.length > 0, advance, lambda carry, _: carry, carry, safe)

    body = unless_empty if ragged or idle else advance
    if blocks == 1:
        return loops.fold(body, carry, steps, count)
    block = jax.checkpoint(
        lambda carry, part: loops.fold(body, carry, part, None), prevent_cse=False
    )
    split = lambda leaf: jnp.pad(leaf, (0, idle)).reshape(blocks, -1)
    return loops.fold(block, carry, jax.tree.map(split, steps), None)
