"""The code in the README and the manual runs, and the reference is complete."""

import re
from pathlib import Path

import pytest

import fbsde_jax as fj

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize(
    "module", [fj, fj.finance, fj.examples], ids=lambda module: module.__name__
)
def test_every_public_name_is_documented(module):
    assert f"<!-- names of {module.__name__} -->" in (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_every_name_of_finance_is_on_its_page():
    text = (ROOT / "docs/finance.md").read_text("utf-8")
    assert [name for name in fj.finance.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
