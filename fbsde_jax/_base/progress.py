"""Progress bars, for the loops that run on the host."""

from typing import Any

from tqdm import tqdm


def progress_bar(name: str, progress: bool | None, delay: float = 2, **options: Any) -> tqdm:
    """Shown if `progress` is True, never if False, and if None once `delay` seconds have passed."""
    asked, refused = bool(progress), progress is not None and not progress
    return tqdm(desc=name, disable=refused, delay=0 if asked else delay, leave=asked, **options)
