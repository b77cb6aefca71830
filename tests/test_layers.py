"""The layout that docs/architecture.md describes."""

import ast
import graphlib
from collections import Counter, defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent
#: A package imports only from the rows below its own.
LAYERS = [
    ["__init__", "demo"],
    ["selection", "testing", "release"],
    ["spree"],
    ["area", "unit"],
    ["survey"],
    ["base"],
    ["prediction", "census"],
    ["reporting"],
    ["intake", "indicators", "transforms"],
    ["storage", "numerics", "datasets"],
    ["tools", "_version"],
]
DEPTH = {package: depth for depth, row in enumerate(LAYERS) for package in row}
MOST_FILES = 16
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in sorted(ROOT.glob("saemodels/**/*.py"))
}


def package(module):
    return module.split(".")[1]


def nodes(module, kinds):
    return [node for node in ast.walk(TREES[module]) if isinstance(node, kinds)]


def imported(module):
    """Every module that it names, also for types alone or inside a function."""
    names = [alias.name for node in nodes(module, ast.Import) for alias in node.names]
    for node in nodes(module, ast.ImportFrom):
        parts = [f"{node.module}.{alias.name}" for alias in node.names]
        names += [p if p in TREES or f"{p}.__init__" in TREES else node.module for p in parts]
    return {name if name in TREES else f"{name}.__init__" for name in names}


def ours(module):
    return {name for name in imported(module) if name in TREES}


def test_packages_import_only_from_below():
    upwards = [
        (module, other)
        for module in TREES
        for other in ours(module)
        if package(other) != package(module)
        and DEPTH[package(other)] <= DEPTH[package(module)]
        and DEPTH[package(module)] > 0
    ]
    assert upwards == []


def test_no_import_circle():
    graph = {module: ours(module) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_kernels_take_arrays_and_never_a_model():
    for module in (name for name in TREES if ".kernels." in name):
        assert "pandas.__init__" not in imported(module), module
        for other in ours(module):
            own = package(other) == package(module)
            assert ".kernels." in other if own else package(other) != "base", (module, other)


def test_no_folder_is_crowded():
    files = Counter(module.rpartition(".")[0] for module in TREES)
    assert {folder: count for folder, count in files.items() if count > MOST_FILES} == {}


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name for module in TREES for node in nodes(module, ast.ClassDef) if node.name[0] != "_"
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_reads_a_private_name_of_another_package():
    """A subclass may use, on itself, what its bases define for it."""
    defined, read = defaultdict(set), set()
    for module in TREES:
        own = defined[package(module)]
        own |= {node.name for node in nodes(module, ast.FunctionDef | ast.ClassDef)}
        own |= {node.id for node in nodes(module, ast.Name) if isinstance(node.ctx, ast.Store)}
        for node in nodes(module, ast.Attribute):
            if ast.unparse(node.value) in ("self", "cls", "super()"):
                own |= {node.attr} if isinstance(node.ctx, ast.Store) else set()
            else:
                read.add((module, node.attr))
        for node in nodes(module, ast.ImportFrom):
            if node.module.startswith("saemodels."):
                read |= {(module, alias.name) for alias in node.names}
    everywhere = set().union(*defined.values())
    foreign = [
        (module, name)
        for module, name in sorted(read)
        if name.startswith("_") and not name.endswith("__")
        if name in everywhere - defined[package(module)]
    ]
    assert foreign == []
