"""Summaries for people."""

from math import ceil, hypot, log10
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from netket_irl.hamiltonian.system import System

# 1 kcal/mol, in hartree.
CHEMICAL_ACCURACY = 1.6e-3
NAMES = {"hf": "Hartree-Fock", "ccsd_t": "CCSD(T)", "fci": "FCI"}


def run_summary(summary: dict[str, Any], system: "System") -> str:
    """What ``run`` prints."""
    alpha, beta = summary["n_electrons"]
    group = f", {summary['point_group']}" if summary["point_group"] else ""
    lines = [f"{alpha} + {beta} electrons in {summary['n_orbitals']} orbitals{group}"]
    if stated := summary["from_input"]:
        words = {"charge": "charge {}", "spin": "multiplicity {}", "unit": "in {}"}
        parts = (
            words[k].format(v + 1 if k == "spin" else v) for k, v in stated.items()
        )
        lines.append(f"{'From input':<14}{', '.join(parts)}")
    if (cut := summary["truncation_correction"]) is not None:
        remark = "estimated; no energy below includes it"
        lines.append(f"{'Cut orbitals':<14}{cut:.8f}{system.unit} {remark}")
    reason = summary["model_reason"]
    lines.append(f"{'Model':<14}{summary['model']}" + (f": {reason}" if reason else ""))
    lines.append(f"{'Device':<14}{summary['device']}")
    for index, state in enumerate(summary["states"]):
        if len(summary["states"]) > 1:
            gap = state["energy"] - summary["energy"]
            lines += [
                "",
                f"State {index}"
                + (f", {gap:.{_digits(state)}f}{system.unit} up" if index else ""),
            ]
            if index and cut is not None:
                lines.append(f"{'Cut orbitals':<14}{_own_cut(state, cut, gap)}")
        rows = _sampled_rows if state["set_size"] is None else _state_rows
        lines += [f"{name:<13} {text}" for name, text in rows(state, system)]
    if "compare" in summary:
        lines += ["", *_comparison(summary, system.unit)]
    return "\n".join(lines)


def _own_cut(state: dict[str, Any], lowest: float, gap: float) -> str:
    if (cut := state["truncation_correction"]) is None:
        return "UNKNOWN: the orbitals were chosen for other states"
    return f"{cut:.8f} Ha estimated, with which it is {gap + cut - lowest:.4f} Ha up"


def _with_error(value: float, error: float, digits: int) -> str:
    return f"{value:.{digits}f}" + (f" +- {error:.1e}" if error else "")


def _digits(state: dict[str, Any]) -> int:
    """Decimals that show the accuracy and one more."""
    return max(8, 1 + ceil(-log10(state["accuracy"] or 1)))


def _debye(components: list[float]) -> str:
    # Adding zero turns -0.0 into 0.0.
    return " ".join(f"{round(x, 5) + 0.0:.5f}" for x in components) + " D"


def label_of(state: dict[str, Any]) -> str:
    """The irrep, with a linear molecule's own label."""
    linear = state["linear_label"]
    return (state["irrep"] or "-") + (f" ({linear})" if linear else "")


def _degeneracy(state: dict[str, Any]) -> str:
    if (count := state["degeneracy"]) == 1:
        return "1"
    return f"{count or 'unknown'}; the values are one state's, and errors cover all"


def _steps(state: dict[str, Any]) -> str:
    return f"{state['n_steps']} step{'s' * (state['n_steps'] != 1)}"


def _status(state: dict[str, Any], unit: str) -> str:
    steps, accuracy = _steps(state), state["accuracy"]
    if state["converged"] and state["accuracy_met"] is not False:
        return f"converged in {steps}"
    if accuracy is None:
        return f"NOT converged after {steps}; more --parameters or --steps may lower it"
    verdict, remark = "met" if state["accuracy_met"] else "NOT met", "not exact"
    is_near = state["energy"] - state["fci_estimate"] <= accuracy
    if not state["accuracy_met"] and (is_near or state["converged"]):
        remark = "the estimate is too uncertain, or another state may lie lower"
    return f"accuracy of {accuracy:g}{unit} {verdict} after {steps}; {remark}"


def _estimate_rows(state: dict[str, Any], system: "System") -> list[tuple[str, str]]:
    value, error, unit = state["fci_estimate"], state["fci_estimate_error"], system.unit
    distance, both = state["energy"] - value, hypot(error, state["energy_error"])
    scale, small = (1e3, " mHa") if unit else (1, "")
    if not state["fci_estimate_trusted"]:
        verdict = f"FAR: perhaps {scale * distance:.3g}{small}, and it may be much more"
        estimate = f"{value:.3f}{unit}, NOT RELIABLE: the correction is too large"
    else:
        verdict = f"{scale * distance:.3g} +- {scale * both:.1g}{small}"
        verdict += ", by that estimate"
        estimate = (
            f"{_with_error(value, error, _digits(state))}{unit} (not variational)"
        )
    if distance > CHEMICAL_ACCURACY and state["accuracy"] is None:
        verdict += "; --accuracy 1e-3 would come closer"
    name = "FCI estimate" if unit else "Estimate"
    return [(name, estimate), (f"Above {system.exact_name}", verdict)]


def _state_rows(state: dict[str, Any], system: "System") -> list[tuple[str, str]]:
    unit = system.unit
    is_cut = state["set_size"] < state["sector_size"]
    how = "working set summed, the rest sampled" if is_cut else "exact sum"
    digits = max(_digits(state), 0 if is_cut else 12)
    energy = _with_error(state["energy"], state["energy_error"], digits)
    rows = [
        ("Energy", f"{energy}{unit} (whole network, {how})"),
        ("Status", _status(state, unit)),
    ]
    if is_cut:
        rows += _estimate_rows(state, system)
        on_set = f"{state['set_size']} of {state['sector_size']} basis states"
        rows.append(
            ("Set energy", f"{state['set_energy']:.{digits}f}{unit} (cut to {on_set})")
        )
    if not state["converged"]:
        where = "working set" if is_cut else "sector"
        value = f"{state['ritz_value']:.{digits}f}{unit}"
        rows.append(
            ("Ritz value", f"{value} (lowest on the {where}; not the network's)")
        )
    rows += [
        ("Parameters", str(state["n_parameters"])),
        ("Irrep", label_of(state) if state["irrep"] else "no labels"),
        ("Degeneracy", _degeneracy(state)),
        ("<S^2>", _with_error(state["s2"], state["s2_error"], 6)),
    ]
    cut = " (on the working set)" if is_cut else ""
    if state["dipole"] is not None:
        spread = f" +- {_debye(state['dipole_error'])}" * (state["degeneracy"] != 1)
        rows.append(("Dipole", _debye(state["dipole"]) + spread + cut))
    if state["transition_dipole"] is not None:
        strength = round(state["oscillator_strength"], 6) + 0.0
        moment = f"transition dipole {_debye(state['transition_dipole'])}"
        rows.append(
            ("From state 0", f"oscillator strength {strength:.6f}, {moment}{cut}")
        )
    occupations = " ".join(f"{abs(x):.4f}" for x in state["natural_occupations"])
    leading = [f"{c:+.4f} |{name}>" for name, c in state["leading_determinants"][:3]]
    return [*rows, ("Occupations", occupations + cut), ("Leading", "  ".join(leading))]


def _distance_rows(state: dict[str, Any], unit: str) -> list[tuple[str, str]]:
    from netket_irl.refinement.refined import Refined

    rows = [("Distance", "UNKNOWN: give --max-time, or more --steps")]
    if state["refined"]:
        rows = Refined.from_dict(state["refined"]).rows(unit)[1:]
    if state["accuracy"] is not None:
        words = {True: "met", False: "NOT met", None: "not confirmed"}
        verdict = words[state["accuracy_met"]]
        rows.append(("Accuracy", f"{state['accuracy']:g}{unit} is {verdict}"))
    return rows


def _sampled_rows(state: dict[str, Any], system: "System") -> list[tuple[str, str]]:
    unit = system.unit
    energy = _with_error(state["energy"], state["energy_error"], 8)
    rows = [
        ("Energy", f"{energy}{unit} (whole network, fresh samples)"),
        ("Status", f"stopped after {_steps(state)}: {state['stop_reason']}"),
        *_distance_rows(state, unit),
        (
            "Variance",
            f"{state['variance']:.3g}{unit and ' Ha^2'} (0 for an eigenstate)",
        ),
        ("Parameters", str(state["n_parameters"])),
        ("Degeneracy", "unknown; the errors below are those of this one state"),
        ("<S^2>", _with_error(state["s2"], state["s2_error"], 4)),
    ]
    if state["dipole"] is not None:
        parts = map(_with_error, state["dipole"], state["dipole_error"], [3] * 3)
        rows.append(("Dipole", ", ".join(parts) + " D"))
    occupations = " ".join(f"{x:.3f}" for x in state["natural_occupations"])
    error = max(state["natural_occupations_error"])
    return [*rows, ("Occupations", f"{occupations} (each +- {error:.1e} or less)")]


def _comparison(summary: dict[str, Any], unit: str) -> list[str]:
    energies = {NAMES[key]: value for key, value in summary["compare"].items()}
    base = "network" if energies["FCI"] is None else "FCI"
    energies["network"] = summary["energy"]
    lines = [f"{'Method':<14}{'Energy' + (unit and ' (Ha)'):>20}{f'minus {base}':>16}"]
    for name, energy in energies.items():
        if energy is None:
            lines.append(f"{name:<14}  unavailable (too large, or not converged)")
        else:
            lines.append(f"{name:<14}{energy:>20.12f}{energy - energies[base]:>16.1e}")
    return lines


def _remark(row: dict[str, Any]) -> str:
    if row["fci_estimate"] is None:
        words = {True: "accuracy met", False: "accuracy not met"}
        verdict = words.get(row["accuracy_met"], "the distance from FCI is unknown")
        return f"  {row['model']}; {verdict}"
    if not row["fci_estimate_trusted"]:
        return "  FAR from FCI; the estimate is not reliable"
    if row["accuracy_met"] is not None:
        return "" if row["accuracy_met"] else "  accuracy not met"
    return "" if row["converged"] else "  not converged"


def scan_table(rows: list[dict[str, Any]]) -> str:
    """What ``scan`` prints."""
    others = [key for key in NAMES if key in rows[0]]
    header = f"{'value':>9}{'energy (Ha)':>19}{'+-':>9}{'<S^2>':>8}{'irrep':>16}"
    is_estimated = any(
        row["energy_error"] and row["fci_estimate"] is not None for row in rows
    )
    header += f"{'FCI estimate':>17}{'+-':>9}" if is_estimated else ""
    lines = [header + "".join(f"{NAMES[key]:>17}" for key in others)]
    for row in rows:
        line = f"{row['value']:>9g}"
        if row["energy"] is not None:
            line += f"{row['energy']:>19.10f}{row['energy_error']:>9.1g}"
            line += f"{row['s2']:>8.3f}{label_of(row):>16}"
            if is_estimated and row["fci_estimate"] is None:
                line += f"{'-':>17}{'-':>9}"
            elif is_estimated:
                line += f"{row['fci_estimate']:>17.8f}{row['fci_estimate_error']:>9.1g}"
            for key in others:
                line += f"{'-':>17}" if row[key] is None else f"{row[key]:>17.10f}"
            line += _remark(row) + (
                f"  CHANGE: {row['change']}" if row["change"] else ""
            )
            if (cut := row["truncation_correction"]) is not None:
                line += f"  cut orbitals: {cut:.8f}, estimated"
        lines.append(line + (f"  failed: {row['failure']}" if row["failure"] else ""))
    return "\n".join(lines)
