"""The gaps between states that were solved apart, and their table."""

from math import hypot, inf
from typing import Any

from netket_irl.cli import exchange, printing

# One hartree in each unit (CODATA 2018).
UNITS = {"ev": 27.211386245988, "kcal_per_mol": 627.5094740631}
EMPTY = "no state of the active space has these"

# A total spin and an irrep, of which one may be free.
Pin = tuple[float | None, str | None]


def words(total_spin: float | None, irrep: str | None) -> str:
    """A sector's name."""
    parts = [] if total_spin is None else [f"S = {total_spin:g}"]
    return " and ".join(parts + [f"irrep {irrep}"] * (irrep is not None))


def asked(total_spin: float | None, irrep: str | None) -> dict[str, Any]:
    """The same, as keys of a row."""
    return {"asked_spin": total_spin, "asked_irrep": irrep}


def summary(rows: list[dict[str, Any]], unsolved: dict[Pin, str]) -> dict[str, Any]:
    """What ``states --json`` prints."""
    rows = _with_gaps(rows)
    return {
        "states": rows,
        "exchange": exchange.fitted(_ladder(rows, unsolved)),
        "unsolved": [asked(*pin) | {"failure": x} for pin, x in unsolved.items()],
    }


def _ladder(
    rows: list[dict[str, Any]], unsolved: dict[Pin, str]
) -> dict[float, tuple[float, float]]:
    """The lowest level of each spin whose sectors are all solved, with its cut."""
    left_out = {None, *(spin for (spin, _), x in unsolved.items() if x != EMPTY)}
    levels: dict[float, tuple[float, float]] = {}
    for row in rows:
        if (spin := row["asked_spin"]) in left_out:
            continue
        if (cut := row.get("gap_truncation", 0)) is None:
            return {}
        level, error = _level(row, row["gap_from"] == "fci_estimate")
        # A coupling is so small that the cut's whole effect on it is in doubt.
        own = level + cut, hypot(error, cut)
        levels[spin] = min(levels.get(spin, (inf, 0)), own)
    return levels


def _level(row: dict[str, Any], is_estimated: bool) -> tuple[float, float]:
    name = "fci_estimate" if is_estimated else "energy"
    return row[name], row[f"{name}_error"]


def _with_gaps(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The lowest first. Only the estimates of FCI have errors that hold for a gap."""
    is_estimated = all(row["fci_estimate_trusted"] for row in rows)
    rows = sorted(rows, key=lambda row: _level(row, is_estimated))
    lowest, own = _level(rows[0], is_estimated)
    is_cut = any(row["truncation_correction"] is not None for row in rows)
    found: list[dict[str, Any]] = []
    for row in rows:
        level, error = _level(row, is_estimated)
        values: dict[str, Any] = {
            "gap": level - lowest,
            "gap_error": hypot(error, own) * bool(found),
        }
        cut, base = row["truncation_correction"], rows[0]["truncation_correction"]
        if is_cut:
            values["gap_truncation"] = None if None in (cut, base) else cut - base
        in_units = {
            f"{k}_{u}": x and x * y for k, x in values.items() for u, y in UNITS.items()
        }
        source = "fci_estimate" if is_estimated else "energy"
        found.append(row | values | in_units | {"gap_from": source})
    return found


def table(found: dict[str, Any]) -> str:
    """What ``states`` prints."""
    rows = found["states"]
    has_cut, has_fci = "gap_truncation" in rows[0], any("compare" in x for x in rows)
    header = f"{'<S^2>':>6}{'irrep':>16}{'network (Ha)':>18}{'+-':>8}"
    header += f"{'gap (eV)':>19}{'gap (kcal/mol)':>19}"
    lines = [header + f"{'cut (eV)':>10}" * has_cut + f"{'FCI':>18}" * has_fci]
    for row in rows:
        line = f"{row['s2']:>6.3f}{printing.label_of(row):>16}"
        line += f"{row['energy']:>18.10f}{row['energy_error']:>8.1g}"
        for unit, digits in zip(UNITS, (4, 3)):
            gap, error = row[f"gap_{unit}"], row[f"gap_error_{unit}"]
            line += f"{gap:.{digits}f} +- {error:.{digits}f}".rjust(19)
        if has_cut:
            cut = row["gap_truncation_ev"]
            line += "unknown".rjust(10) if cut is None else f"{cut:>+10.4f}"
        if has_fci:
            exact = row.get("compare", {}).get("fci")
            line += "-".rjust(18) if exact is None else f"{exact:>18.10f}"
        is_met = row["converged"] if row["accuracy"] is None else row["accuracy_met"]
        unmet = "not converged" if row["accuracy"] is None else "accuracy not met"
        line += f"  {unmet}" * (not is_met)
        count = row["degeneracy"] or 1
        lines.append(line + f"  one of {count} degenerate states" * (count > 1))
    for row in found["unsolved"]:
        name = words(row["asked_spin"], row["asked_irrep"])
        lines.append(f"Not solved, {name}: {row['failure']}")
    if rows[0]["gap_from"] == "fci_estimate":
        lines.append("The gaps are between the estimates of FCI (not variational).")
    else:
        lines.append(
            "The gaps are between the networks. Their errors are those of sampling, "
            "and leave out the distance from FCI."
        )
    if has_cut:
        lines.append(
            "Add the cut to the gap: it estimates what the orbitals left out do."
        )
    if found["exchange"]:
        lines += exchange.lines(found["exchange"])
    return "\n".join(lines)
