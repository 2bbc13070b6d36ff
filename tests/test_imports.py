"""Finance is built on the public names, `_base` and the search, and few files know of tracing.

import-linter holds the layers, but sees modules and not the names that are taken from them.
"""

import ast
import re
from pathlib import Path

import pytest

import fbsde_jax as fj


def internal_names(source):
    nodes, names = list(ast.walk(ast.parse(source))), set()
    attributes = [(ast.unparse(n.value), n.attr) for n in nodes if isinstance(n, ast.Attribute)]
    for node in nodes:
        if isinstance(node, ast.Import):
            names |= {each.name for each in node.names if each.name.startswith("fbsde_jax")}
        elif isinstance(node, ast.ImportFrom):
            module = ("fbsde_jax." * (node.level == 2) + (node.module or "")).split(".")
            if module[0] == "fbsde_jax" and "_base" not in module:
                for each in node.names:
                    # A whole module counts as the names that are read from it.
                    read = {
                        name for owner, name in attributes if owner == (each.asname or each.name)
                    }
                    names |= {each.name} if each.name in fj.__all__ or not read else read
    return names - set(fj.__all__)


def test_finance_takes_the_search_and_interpolation_but_no_more():
    files = Path(fj.finance.__file__).parent.glob("*.py")
    taken = set().union(*(internal_names(file.read_text("utf-8")) for file in files))
    of_search = "Answer FAR_OFF Members Plan Task assigned generous_plan replay search"
    of_search += " of TOO_DEAR"  # `Task.of`, and a `Reason`.
    assert taken == {*of_search.split(), "Axis", "interpolate", "stencil"}


@pytest.mark.parametrize(
    "source",
    [
        "from .._solve.core import compute",
        "from fbsde_jax._solve.core import compute",
        "from .._solve import core; core.compute()",
        "import fbsde_jax._solve.core",
    ],
)
def test_an_internal_name_is_found(source):
    assert internal_names(source)


def test_few_files_ask_whether_a_value_is_traced():
    asks = re.compile(r"\bis_concrete\b|\bis_eager\b|core\.Tracer\b")
    package = Path(fj.__file__).parent
    files = [file for file in package.rglob("*.py") if asks.search(file.read_text("utf-8"))]
    assert 0 < len(files) <= 20
    folders = {file.relative_to(package).parts[0] for file in files}
    assert not folders & {"_grid", "_space", "_time", "_methods"}
