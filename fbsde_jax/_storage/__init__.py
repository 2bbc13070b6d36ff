"""What a pickle holds: a call of `restore` on a format version and plain data.

`records` turns today's objects into that data and back. `migrations` opens earlier formats.
"""

import copy
import copyreg
import dataclasses
from typing import Any

from . import migrations, records

VERSION = 4


def restore(version: int, record: dict[str, Any]) -> Any:
    """Every pickle names this function, so it may neither move nor change its arguments."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format {version}, and this release of fbsde_jax reads formats up to "
            f"{VERSION}. Upgrade fbsde_jax to open it."
        )
    return records.rebuilt(record)


def install() -> None:
    """Take over the pickling of all that users are handed, once the package has defined it."""
    for cls in filter(dataclasses.is_dataclass, records.handed_out().values()):
        copyreg.pickle(cls, _reduce)
        # `copy` would otherwise go through plain data, which cannot hold a traced value.
        cls.__copy__, cls.__deepcopy__ = _copy, _deep_copy  # type: ignore[attr-defined]
    migrations.install()


def _reduce(value: Any) -> tuple[Any, ...]:
    return restore, (VERSION, records.plain(value))


def _copy(value: Any) -> Any:
    vars(twin := object.__new__(type(value))).update(vars(value))
    return twin


def _deep_copy(value: Any, memo: dict[int, Any]) -> Any:
    twin = memo[id(value)] = object.__new__(type(value))
    vars(twin).update(copy.deepcopy(vars(value), memo))
    return twin
