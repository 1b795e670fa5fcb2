"""A potential-energy curve."""

import csv
import io
import json
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from pyscf import gto

from netket_irl.chemistry import axes
from netket_irl.chemistry.geometry import parse_geometry, settled
from netket_irl.chemistry.mean_field import build_mole
from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver.progress import progress_bar
from netket_irl.engines.options import SolveOptions
from netket_irl.errors import InputError, IRLError, IRLWarning
from netket_irl.files import PathLike, require_writable, save_figure, write_atomically
from netket_irl.workflows import plots
from netket_irl.workflows.changes import Character
from netket_irl.workflows.compare import METHODS, reference_energies
from netket_irl.workflows.ground_state import solve
from netket_irl.workflows.result import Result

FORMAT, VERSION = "netket_irl scan", 1
SUMMARY = (
    "energy",
    "energy_error",
    "converged",
    "s2",
    "irrep",
    "n_parameters",
    "n_steps",
)
# After all others, which keep their places in the CSV file.
LATER = (
    "fci_estimate",
    "fci_estimate_error",
    "fci_estimate_trusted",
    "accuracy_met",
    "model",
    "model_reason",
    "s2_error",
    "truncation_correction",
)
PASSED_ON = ("model", "n_parameters", "accuracy", "max_time", "steps", "seed")
NOTES = ("warnings", "change")
LEVEL = ("linear_label", "degeneracy")
# So far from the first point to the next, a geometry has no special symmetry.
GENERIC = 0.382
PLACEHOLDER = re.compile(r"\{\s*([A-Za-z_]\w*)?\s*\}")


def scan(
    template: str,
    values: Iterable[float],
    *,
    compare: bool = False,
    out: PathLike | None = None,
    n_parameters: int | None = None,
    model: str | None = None,
    accuracy: float | None = None,
    max_time: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    show_progress: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Solve a geometry at each value of one coordinate.

    A point starts from the last network if that resembles its state. A point that
    fails keeps its row, with the reason under ``"failure"``, and the scan goes on.
    A warning names its point, and ``"change"`` says where the state turns into another.
    Irreps are those of the group that all points share, in axes that follow the atoms.

    Args:
        template: A geometry with ``{r}`` for the coordinate, wherever it stands.
        values: The coordinate's values.
        compare: Whether to add PySCF's ``hf``, ``ccsd_t`` and ``fci`` energies.
        out: A prefix for ``.csv`` and ``.json`` files, rewritten after each point,
            and for a ``.png`` plot.
        n_parameters: See :func:`solve`.
        model: See :func:`solve`. By default each point has its own pilot.
        accuracy: See :func:`solve`.
        max_time: See :func:`solve`. It holds for each point.
        steps: See :func:`solve`.
        seed: See :func:`solve`.
        show_progress: Whether to draw a progress bar on standard error.
        **options: For :class:`Molecule`, such as `basis` and `spin`.

    Returns:
        One row a point, as in the JSON file.

    Example:
        >>> rows = scan("H 0 0 0; H 0 0 {r}", [0.7, 1.4])
        >>> [round(row["energy"], 6) for row in rows]
        [-1.136189, -1.015468]
    """
    names = set(PLACEHOLDER.findall(template))
    if len(names) != 1:
        raise InputError(
            "The template needs one coordinate to scan, as in 'N 0 0 0; N 0 0 {r}', "
            f"but has {len(names)}."
        )
    points = np.array(list(values), float)
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise InputError("The values must be a list of one or more finite numbers.")
    parse_geometry(_filled(template, 1.0))
    checked = SolveOptions.checked(model, n_parameters, accuracy, max_time, steps, seed)
    checked.require_consistent()
    asked = {name: getattr(checked, name) for name in PASSED_ON}
    for ending in ("csv", "json", "png") if out else ():
        require_writable(f"{out}.{ending}")

    between = points[:1] + GENERIC * np.diff(points[:2])
    mols = _moles(template, points, options)
    shared = axes.common_axes(
        list(mols.values()), _moles(template, between, options).values()
    )
    name, rows = names.pop() or "r", []
    last: Result | None = None
    before: Character | None = None
    columns = (
        *SUMMARY,
        *(METHODS if compare else ()),
        "failure",
        *LATER,
        *NOTES,
        *LEVEL,
    )
    for value in progress_bar(points.tolist(), is_wanted=show_progress, unit="point"):
        row: dict[str, Any] = {"value": value} | dict.fromkeys(columns)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IRLWarning)
            try:
                with axes.keeping(shared):
                    molecule = Molecule(_filled(template, value), **options)
                last = solve(molecule, initial=last, **asked)
                found = last.to_dict()
                row |= {key: found[key] for key in (*SUMMARY, *LATER, *LEVEL)}
                now = Character.of(last, mols[value])
                row["change"] = before and before.change_to(now)
                # Two states can meet at a point of higher symmetry, and pass unseen.
                if not before or row["change"] or now.order <= before.order:
                    before = now
                row |= reference_energies(molecule) if compare else {}
            except Exception as error:
                row["failure"] = str(error).partition("\n")[0] or repr(error)
        _pass_on(caught, f"At {name} = {value:g}", row)
        rows.append(row)
        if out:
            _write_tables(out, template, rows)
    if out and any(row["energy"] is not None for row in rows):
        save_figure(plots.scan_figure(rows, name), f"{out}.png")
    return rows


def _moles(
    template: str, values: np.ndarray, options: dict[str, Any]
) -> dict[float, gto.Mole]:
    """Those that can be built. The others give their reason when their turn comes."""
    given = [options.get(name) for name in ("charge", "spin", "unit")]
    mols = {}
    for value in values.tolist():
        with suppress(IRLError):
            stated = parse_geometry(_filled(template, value))
            atoms, charge, spin = settled(stated, *given)
            basis = options.get("basis", "sto-3g")
            mols[value] = build_mole(atoms, stated.labels, basis, charge, spin)
    return mols


def _pass_on(caught: list[Any], place: str, row: dict[str, Any]) -> None:
    """A warning that the caller has made an error fails its point alone."""
    ours = [str(x.message) for x in caught if issubclass(x.category, IRLWarning)]
    row["warnings"] = " ".join(dict.fromkeys(ours)) or None
    try:
        for text, warning in {str(x.message): x.message for x in caught}.items():
            placed = IRLWarning(f"{place}: {text}") if text in ours else warning
            warnings.warn(placed, stacklevel=3)
    except Warning as error:
        row["failure"] = row["failure"] or str(error)


def _filled(template: str, value: float) -> str:
    # A minus sign before the placeholder must also work for a negative value.
    signed = re.compile(r"(-?)" + PLACEHOLDER.pattern)
    return signed.sub(lambda match: repr(-value if match[1] else value), template)


def _write_tables(prefix: PathLike, template: str, rows: list[dict[str, Any]]) -> None:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "template": template,
        "points": rows,
    }
    write_atomically(f"{prefix}.json", json.dumps(document, indent=1).encode())
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(f"{prefix}.csv", text.getvalue().encode())
