"""Progress bars, for the loops that run on the host."""

import os
import sys
from typing import Any

from tqdm import tqdm

from .checks import as_choice


def progress_bar(name: str, progress: bool | None, delay: float = 2, **options: Any) -> tqdm:
    """Shown if `progress` is True, and if None after `delay` seconds where someone is watching."""
    progress = as_choice("progress", progress, (True, False, None))
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    watched = in_notebook or getattr(sys.stderr, "isatty", bool)()
    silenced = os.environ.get("TQDM_DISABLE", "") not in ("", "0")
    asked, shown = bool(progress), (watched and not silenced) if progress is None else progress
    return tqdm(desc=name, disable=not shown, delay=0 if asked else delay, leave=asked, **options)
