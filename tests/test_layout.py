"""The package's imports point one way, wherever in a module they stand."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import gridlane as gl

ROOT = Path(gl.__file__).parent
MODULES = {
    ".".join(("gridlane", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{name.name}" for name in node.names)
            yield from (
                name if name in MODULES or name == "gridlane._core" else node.module for name in inner
            )


IMPORTS = {name: {other for other in imports(path) if other in MODULES} for name, path in MODULES.items()}


def package(module):
    return module.split(".")[1] if "." in module else ""


def test_no_module_imports_itself_by_any_way():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES) > 100


def test_no_package_imports_itself_through_another():
    packages = {}
    for name, others in IMPORTS.items():
        packages.setdefault(package(name), set()).update(set(map(package, others)) - {package(name)})
    order = list(TopologicalSorter(packages).static_order())
    assert order.index("flow") < order.index("cluster")


def test_no_package_imports_a_private_module_of_another():
    private = [
        (name, other)
        for name, others in IMPORTS.items()
        for other in others
        if package(other) != package(name) and any(part.startswith("_") for part in other.split(".")[2:])
    ]
    assert private == []
