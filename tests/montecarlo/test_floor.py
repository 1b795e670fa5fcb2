"""The sampling floor imports no driver, model, PySCF or Numba."""

import ast
import subprocess
import sys
from pathlib import Path

from netket_irl import montecarlo

FILES = sorted(Path(montecarlo.__file__).parent.glob("[!_]*.py"))
OURS = {"montecarlo", "archive", "distributed", "errors", "limits", "_netket_private"}


def is_forbidden(name):
    top, *rest = name.split(".")
    return top in ("pyscf", "numba") or (
        top == "netket_irl" and bool(rest) and rest[0] not in OURS
    )


def test_no_import_statement_leaves_the_floor():
    names = []
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0)
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names += [prefix + alias.name for alias in node.names]
    assert "netket_irl.montecarlo.rows.rows_of" in names
    assert not list(filter(is_forbidden, names))


def test_a_new_process_loads_nothing_above_the_floor():
    # NetKet loads Numba itself, so only what comes after it counts.
    modules = ", ".join(f"netket_irl.montecarlo.{path.stem}" for path in FILES)
    code = (
        "import sys, netket, netket.experimental; before = set(sys.modules); "
        f"import {modules}; assert 'pyscf' not in sys.modules; "
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "netket_irl.montecarlo.energy" in loaded
    assert not list(filter(is_forbidden, loaded))
