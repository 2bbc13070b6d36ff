"""A bar that nobody asked for appears only where someone is watching."""

import io
import sys

import pytest

from fbsde_jax._base.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "disable", "progress", "shown"),
    [
        (Terminal, "", None, True),
        (Notebook, "", None, True),
        (Terminal, "0", None, True),
        (io.StringIO, "", None, False),
        (Terminal, "1", None, False),
        (Notebook, "true", None, False),
        (io.StringIO, "1", True, True),
        (Terminal, "", False, False),
    ],
)
def test_where_a_bar_appears(stream, disable, progress, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("TQDM_DISABLE", disable)
    with progress_bar("work", progress, delay=0) as bar:
        bar.update()
    assert bool(sys.stderr.getvalue()) == shown
