"""The levels of both languages: a package imports only those below it, even inside a function."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import gridlane as gl

PYTHON_LEVELS = [
    {"_core"},
    {"_base"},
    {"network"},
    {"io", "_study"},
    {"feeder", "search"},
    {"flow"},
    {"outages"},
    {"margin"},
    {"hosting", "placement", "bounds", "opf", "detection", "planning"},
    {"report"},
    {"cli"},
]
CPP_LEVELS = [
    {"parallel", "io"},
    {"linalg", "search"},
    {"network"},
    {"powerflow", "threephase"},
    {"controls"},
    {"cases"},
    {"lanes"},
    {"batch"},
    {"outage", "sensitivity"},
    {"continuation", "opf", "detection", "planning"},
]

PACKAGE, CHECKOUT = Path(gl.__file__).parent, Path(__file__).parents[1]
TREES = {
    ".".join(("gridlane", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{name.name}" for name in node.names)
            yield from (name if name in TREES or name == "gridlane._core" else node.module for name in inner)


IMPORTS = {
    name: set(imports(tree)) for name, tree in TREES.items() if name not in ("gridlane", "gridlane.__main__")
}
OWN_IMPORTS = [
    (name, other) for name, others in IMPORTS.items() for other in others if other.startswith("gridlane.")
]


def package(module):
    return module.split(".")[1]


def goes_upward(levels, one, other):
    level = {name: k for k, names in enumerate(levels) for name in names}
    return one != other and level[other] >= level[one]


def test_python_imports_go_downward():
    assert len(OWN_IMPORTS) > 500
    assert [pair for pair in OWN_IMPORTS if goes_upward(PYTHON_LEVELS, *map(package, pair))] == []


def test_cpp_includes_go_downward():
    includes = [
        (path, folder)
        for path in (CHECKOUT / "cpp/gridlane").glob("*/*pp")
        for folder in re.findall(r'#include "gridlane/(\w+)/', path.read_text(encoding="utf-8"))
    ]
    assert len(includes) > 200
    assert [
        (p.name, folder) for p, folder in includes if goes_upward(CPP_LEVELS, p.parent.name, folder)
    ] == []


def test_no_module_imports_itself_by_any_way():
    graph = {name: others & set(IMPORTS) for name, others in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(IMPORTS)


def test_no_module_stands_loose_at_the_top():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}


def test_no_package_imports_a_private_module_of_another():
    foreign = [(name, other) for name, other in OWN_IMPORTS if package(name) != package(other)]
    assert [pair for pair in foreign if any(part.startswith("_") for part in pair[1].split(".")[2:])] == []


def test_only_the_runner_knows_dask():
    users = {
        name for name, others in IMPORTS.items() if any(other.split(".")[0] == "dask" for other in others)
    }
    assert {package(name) for name in users} == {"_study"}
