"""Between a user's pytrees and flat vectors. Leaves that are not numbers are passed over."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import fill_masked


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number or an array of them. Flags, keys and functions are not."""
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    is_array = isinstance(leaf, int | float | range) or hasattr(leaf, "__array__")
    return is_array and np.issubdtype(np.asarray(leaf).dtype, np.number)


def flatten(tree: Any, xp: ModuleType = np) -> Any:
    """All the numbers of a tree in one vector, of NumPy or of `xp`."""
    parts = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(tree) if is_numeric(leaf)]
    return xp.concatenate(parts) if parts else xp.zeros(0)


def unflatten(vector: Any, like: Any) -> Any:
    """The inverse of `flatten`."""
    leaves, structure = jax.tree.flatten(like)
    for i, leaf in enumerate(leaves):
        if is_numeric(leaf):
            size = math.prod(leaf.shape)
            leaves[i], vector = vector[:size].reshape(leaf.shape), vector[size:]
    return jax.tree.unflatten(structure, leaves)


def entry_names(tree: Any, root: str = "params") -> list[str]:
    """For each entry of `flatten(tree)`, the expression that picks it out."""
    return [
        root + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        if is_numeric(leaf)
        for index in np.ndindex(leaf.shape)
    ]


def name_entries(tree: Any, chosen: np.ndarray, root: str = "params") -> str:
    """Name the first few chosen entries of `flatten(tree)`, for a message."""
    names = np.array(entry_names(tree, root))[chosen]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def read_like(
    like: Any, value: Any, name: str, model: str, *, default: float = np.nan, exact: bool = False
) -> np.ndarray:
    """Flatten the argument `name` so that it lines up with `flatten(like)`.

    Lists, tuples and arrays stand for one another. Unless `exact`, arrays broadcast, one number
    stands for a subtree, and None or a masked entry for `default`.
    `model` is what messages call `like`.
    """

    def read(like: Any, value: Any) -> list[np.ndarray]:
        if not any(map(is_numeric, jax.tree.leaves(like))):
            return []
        if is_numeric(like):
            array = np.asarray(value)
            if array.dtype.kind == "c":
                raise ValueError("they are complex. Fit real and imaginary parts separately.")
            if array.dtype == object:
                array = np.where(np.equal(array, np.array(None)), default, array)
            if exact and array.shape != like.shape and not array.size == like.size == 1:
                raise ValueError(f"got shape {array.shape} instead of {like.shape}")
            array = array.reshape(like.shape) if exact else np.broadcast_to(array, like.shape)
            return [array.astype(np.float64).ravel()]
        children, node = jax.tree.flatten(like, is_leaf=lambda child: child is not like)
        if not exact and (value is None or (is_numeric(value) and np.ndim(value) == 0)):
            values = [value] * len(children)
        elif isinstance(like, list | tuple) and not isinstance(value, dict):
            values = list(value)
            if len(values) != len(children):
                raise ValueError(f"got {len(values)} entries instead of {len(children)}")
        else:
            values = node.flatten_up_to(value)  # type: ignore[attr-defined]
        return [part for pair in zip(children, values, strict=True) for part in read(*pair)]

    try:
        return flatten(read(like, fill_masked(value, default)))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(f"`{name}` is traced. Make the call outside `jit` and `vmap`.") from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be numbers shaped like {model}: {error}") from None


def to_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if is_numeric(leaf) else leaf
