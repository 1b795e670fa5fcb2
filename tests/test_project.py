"""The docs' code runs, and the package keeps its shape."""

import ast
import doctest
import importlib
import inspect
import re
import runpy
from collections import Counter
from decimal import Decimal

import pytest
from references import REFERENCE, ROOT

import netket_irl as irl
from netket_irl.cli import main

SOURCES = sorted((ROOT / "netket_irl").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These show fragments of a user's script, or need several hosts.
NOT_RUNNABLE = {"distributed.md", "file-formats.md"}
QUICK = {"README.md", "accuracy.md", "long-runs.md"}
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name not in QUICK))
        for page in PAGES
        if python_blocks(page) and page.name not in NOT_RUNNABLE
    ],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
def test_a_pages_python_prints_what_its_comments_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script, printed = "\n".join(python_blocks(page)), {}
    (tmp_path / "page.py").write_text(script)

    def record(*values):
        line = inspect.currentframe().f_back.f_lineno
        printed.setdefault(line, " ".join(map(str, values)))

    assert runpy.run_path("page.py", {"print": record})["irl"] is irl
    for line, text in printed.items():
        _, _, comment = script.splitlines()[line - 1].partition("  # ")
        assert comment, f"The page should show what line {line} prints: {text}"
        assert shows(comment, text), f"{comment!r} does not show {text!r}"


def shows(comment, printed):
    """Up to a semicolon, a comment is how the output begins, to its last digit +- 1."""
    shown, actual = (
        re.findall(rf"[A-Za-z]\w*|{NUMBER}", x)
        for x in (comment.split(";")[0], printed)
    )

    def agree(ours, theirs):
        if not all(re.fullmatch(NUMBER, x) for x in (ours, theirs)) or "." not in ours:
            return ours == theirs
        last_digit = 10.0 ** Decimal(ours).as_tuple().exponent
        return abs(float(ours) - float(theirs)) <= last_digit

    return 0 < len(shown) <= len(actual) and all(map(agree, shown, actual))


def test_a_wrong_comment_is_noticed():
    assert shows("-1.137 True; in hartree", "-1.13728 True A1")
    assert not any(shows(x, "-1.13728 True") for x in ("-1.139", "-1.137 False", ""))


def test_the_readmes_command_prints_what_it_shows(capsys):
    page = (ROOT / "README.md").read_text()
    main(re.search(r"netket-irl (run .*)", page)[1].split())
    shown = re.search(r"```text\n(.*?)```", page, re.S)[1].splitlines()
    printed = {line[:14]: line for line in capsys.readouterr().out.splitlines()}
    for line in shown:
        ours, theirs = (re.split(f"({NUMBER})", x) for x in (line, printed[line[:14]]))
        if line.startswith("Status"):
            assert "Ha met after" in line and "Ha met after" in printed[line[:14]]
            continue
        assert ours[::2] == theirs[::2]
        # A fit amplifies rounding, so it ends a little differently on each processor.
        tolerance = 0.2 if "mHa" in line else 2e-4
        expected = pytest.approx(list(map(float, ours[1::2])), abs=tolerance)
        assert list(map(float, theirs[1::2])) == expected


def test_the_example_reaches_fci(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    driver = runpy.run_path(str(ROOT / "examples/nitrogen.py"))["driver"]
    assert driver.report["energy"] == pytest.approx(REFERENCE["N2"]["fci"], abs=1e-11)


@pytest.mark.parametrize(
    "name", [module_name(x) for x in SOURCES if ">>>" in x.read_text()]
)
def test_docstring_examples_hold(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


def test_the_engines_do_not_import_each_other():
    engine = {"tangent": "tangent", "fitted_ci": "set", "selected_ci": "set"}
    crossing = [
        (module_name(path), name)
        for path in SOURCES
        if (own := engine.get(path.relative_to(ROOT).parts[1]))
        for name in imported_names(path)
        if name.startswith("netket_irl.") and engine.get(name.split(".")[1], own) != own
    ]
    assert not crossing


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    )
    assert not [name for name, count in names.items() if count > 1]


def test_only_the_comparison_imports_fci_or_coupled_cluster():
    solvers = re.compile(r"pyscf\.(fci|cc|ci|mcscf)\b")
    used = {x: set(filter(solvers.match, imported_names(x))) for x in SOURCES}
    users = {path.name: names for path, names in used.items() if names}
    assert set(users) == {"compare.py", "ci_protocol.py"}
    # Single contractions only: no module, through which a solver could be reached.
    algebra = r"pyscf\.fci\.\w+\.(absorb_h1e|make_hdiag|contract_\w\w|\w+_rdm\d+s?)"
    assert all(re.fullmatch(algebra, name) for name in users["ci_protocol.py"])
    protocol = "netket_irl.pyscf_plugin.ci_protocol"
    importers = {
        path.name
        for path in SOURCES
        if any(name.startswith(protocol) for name in imported_names(path))
    }
    assert importers == {"solver.py"}


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text()
    for name in irl.__all__:
        assert getattr(irl, name).__doc__ and f"netket_irl.{name}" in manual
