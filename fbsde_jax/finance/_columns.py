"""The numbers of models and contracts, which are arrays that broadcast: a table's columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.checks import Requirement, is_concrete

Module = TypeVar("Module")


def unchecked(module: Module, **fields: Any) -> Module:
    """A copy with other fields, which may be out of range, as derivatives and trial values are."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def common_shape(columns: Mapping[str, Any]) -> tuple[int, ...]:
    shapes = {name: np.shape(column) for name, column in columns.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listed}. Give each one entry a row, or its own axis."
        ) from None


def name_rows(chosen: np.ndarray) -> str:
    """Such as "rows 3, 7", or "row (0, 2)" in a table with two axes."""
    found = [str(tuple(at) if at[1:] else at[0]) for at in np.argwhere(chosen).tolist()]
    more = f" and {len(found) - 10} more" if len(found) > 10 else ""
    return f"row{'s' * (len(found) > 1)} {', '.join(found[:10])}{more}"


def in_every_row(holds: Any, message: str, value: Any = None) -> Requirement:
    """A requirement that names the rows which break it, and the first `value` that does."""
    if is_concrete(holds) and not np.all(holds):
        broken = ~np.asarray(holds)
        message += "" if value is None else f", not {np.asarray(value)[broken].tolist()[0]!r}"
        message += f" ({name_rows(broken)})" if broken.ndim else ""
    return holds, message + "."


class Range(NamedTuple):
    """The finite values that a field may take."""

    text: str = "be finite"
    low: float = -np.inf
    high: float = np.inf
    open: bool = False

    def requirement(self, name: str, value: Any) -> Requirement:
        holds = (value >= self.low) & (value <= self.high) & (abs(value) < np.inf)
        if self.open:
            holds = holds & (value != self.low) & (value != self.high)
        return in_every_row(holds, f"`{name}` must {self.text}", value)


FINITE = Range()
POSITIVE = Range("be positive and finite", 0, open=True)
NON_NEGATIVE = Range("be finite and ≥ 0", 0)
SHARE = Range("lie between 0 and 1", 0, 1)
