"""Light pytrees, and the type of a shape."""

import dataclasses
from typing import TypeVar, dataclass_transform

import equinox as eqx
import jax

Shape = tuple[int, ...]
_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def pytree(cls: _Class) -> _Class:
    """A frozen dataclass and a pytree: far quicker to build than a module, as each solve does."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls
