"""The upper packages use only what the others offer, and no imports form a circle."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from references import ROOT

from netket_irl.engines import ENGINES
from netket_irl.step import METHODS

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text())
    for path in sorted((ROOT / "netket_irl").rglob("*.py"))
}
UPPER = re.compile(r"netket_irl\.(workflows|engines|pyscf_plugin)\b")
# NamedTuple's own methods, and what PySCF documents for a Hamiltonian of one's own.
OFFERED = {"_replace", "_asdict", "_fields", "_eri"}


def foreign_private_names(tree):
    """Those that a module imports, or reads where it has not defined them itself."""
    own, used = set(OFFERED), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Attribute):
            is_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (own if is_self else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            used.update(str(x.value) for x in node.args if isinstance(x, ast.Constant))
    return {name for name in used - own if re.match("_[a-z]", name)}


def imported_modules(name):
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in TREES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def compared_constants(tree):
    return {
        part.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for part in ast.walk(node)
        if isinstance(part, ast.Constant)
    }


@pytest.mark.parametrize("code", ["x._y", "from x import _y", "getattr(x, '_y')"])
def test_a_foreign_private_name_is_noticed(code):
    assert foreign_private_names(ast.parse(code)) == {"_y"}


def test_the_upper_packages_reach_into_no_private_names():
    found = {x: foreign_private_names(TREES[x]) for x in TREES if UPPER.match(x)}
    assert not {module: names for module, names in found.items() if names}


def test_no_imports_form_a_circle():
    """Late imports and those for annotations count too."""
    graph = {x: (TREES.keys() & imported_modules(x)) - {x} for x in TREES}
    # Every module lies in the package, whose lazy names lead to all.
    del graph["netket_irl"]
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


def test_imports_point_down_the_manuals_table():
    table = (ROOT / "docs/architecture.md").read_text().partition("## Packages")[2]
    cells = re.findall(r"^\| (.*?) \|", table.partition("\n## ")[0], re.M)
    layers = ["__main__", *re.findall(r"`(\w+)`", " ".join(cells))]
    place = {x: layers.index(x.split(".")[1]) for x in TREES if "." in x}
    assert not [
        (name, other)
        for name in place
        for other in place.keys() & imported_modules(name)
        if place[other] < place[name]
    ]


@pytest.mark.parametrize("package", ["engines", "models"])
def test_no_engine_or_model_has_files_outside_its_folder(package):
    inside = [x.split(".")[2:] for x in TREES if x.startswith(f"netket_irl.{package}.")]
    folders = {parts[0] for parts in inside if len(parts) > 1}
    assert folders >= set(ENGINES)
    assert not [x for x, *_ in inside if "_" in x and x.split("_")[0] in folders]


def test_only_the_choices_tell_engines_or_steps_by_name():
    for name, tree in TREES.items():
        if re.match(r"netket_irl\.(workflows|pyscf_plugin|driver)\b", name):
            is_choice = name == "netket_irl.driver.choice"
            names = {*ENGINES, *(() if is_choice else METHODS)}
            assert not names & compared_constants(tree), name
            identifiers = {x.id for x in ast.walk(tree) if isinstance(x, ast.Name)}
            assert not [x for x in identifiers if "backflow" in x.lower()], name
