"""Figures of convergence, of scans and of correlations."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from netket_irl.errors import InputError
from netket_irl.files import PathLike

CHEMICAL_ACCURACY = 1.6e-3
CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "hf": ("Hartree-Fock", {"color": "C7", "linestyle": ":"}),
    "ccsd_t": ("CCSD(T)", {"color": "C1", "linestyle": "--", "marker": "."}),
    "fci": ("FCI", {"color": "black", "linewidth": 1}),
    "energy": ("network", {"color": "C0", "linestyle": "none", "marker": "o"}),
}
ESTIMATE: dict[str, Any] = {"color": "C4", "linestyle": "none", "marker": "_"}


class Trace(NamedTuple):
    """A run's energies after each number of steps, with their standard errors."""

    steps: np.ndarray
    energies: np.ndarray
    errors: np.ndarray


def log_path(path: PathLike) -> Path:
    """A log, named in full or by its prefix."""
    return Path(path) if Path(path).is_file() else Path(f"{path}.log")


def read_trace(path: PathLike) -> Trace:
    """The energies in a JSON log of NetKet's, or of ours."""
    source = log_path(path)
    try:
        log = json.loads(source.read_bytes())
        entry = log["Energy"]
        mean = (
            entry["Mean"]["real"] if isinstance(entry["Mean"], dict) else entry["Mean"]
        )
        rows = np.array(
            [entry["iters"], mean, entry.get("Sigma", [0] * len(mean))], float
        )
        if "IRL" in log:
            # NetKet logs the energy before a step, so the last one's is only here.
            after, error = log["IRL"]["energy"], log["IRL"]["energy_error"]
            last = [after["iters"][-1] + 1, after["value"][-1], error["value"][-1]]
            rows = np.column_stack([rows, np.array(last, float)])
        if not np.isfinite(rows[1]).any():
            raise ValueError("no energies")
    except OSError as error:
        raise InputError(f"Cannot read the log {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"{source} is not a NetKet JSON log with energies. Give the .log file that "
            "run(out=...) or --out wrote."
        ) from error
    return Trace(rows[0], rows[1], np.nan_to_num(rows[2]))


def convergence_figure(paths: Sequence[PathLike], reference: float | None) -> Figure:
    """Energy by step, and below it the distance from a reference or the lowest end."""
    traces = [read_trace(path) for path in paths]
    ends = [trace.energies[np.isfinite(trace.energies)][-1] for trace in traces]
    level = min(ends) if reference is None else reference
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    names = [Path(path).name.removesuffix(".log") for path in paths]
    labels = [x if names.count(x) == 1 else str(path) for path, x in zip(paths, names)]
    for steps, energies, errors in traces:
        marker = "o" if len(steps) <= 30 else None
        (line,) = top.plot(steps, energies, marker=marker)
        band = (steps, energies - errors, energies + errors)
        top.fill_between(*band, color=line.get_color(), alpha=0.25, linewidth=0)
        bottom.semilogy(steps, _distance(energies, level, errors), marker=marker)
    if reference is not None:
        top.axhline(reference, color="black", linewidth=0.8)
        labels.append("reference")
    top.set_ylabel("energy")
    top.ticklabel_format(axis="y", useOffset=False)
    # Set afterwards, or a name's "_" would hide it and its "$" would start a formula.
    legend = top.legend(top.lines, [" "] * len(labels))
    for text, label in zip(legend.get_texts(), labels):
        printable = label.encode(errors="replace").decode()
        text.set(text=printable, parse_math=False, usetex=False)
    target = "lowest final energy" if reference is None else "reference"
    bottom.set(xlabel="steps taken", ylabel=f"|energy - {target}|")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def scan_figure(rows: list[dict[str, Any]], coordinate: str) -> Figure:
    """The curves of a scan, and below them their errors if FCI is among them."""
    rows = sorted(rows, key=lambda row: row["value"])

    def column(key: str) -> np.ndarray:
        return np.array([row.get(key) for row in rows], float)

    values, exact = column("value"), column("fci")
    has_exact = np.isfinite(exact).any()
    estimate, bars = column("fci_estimate"), column("fci_estimate_error")
    is_estimated = bool((np.isfinite(estimate) & (column("energy_error") > 0)).any())
    has_panel = has_exact or is_estimated
    figure = Figure(figsize=(6.4, 6 if has_panel else 4), layout="constrained")
    axes = figure.subplots(1 + has_panel, sharex=True, squeeze=False)[:, 0]
    for key, (label, style) in CURVES.items():
        if np.isfinite(column(key)).any():
            line = style if has_exact else style | {"linestyle": "-"}
            axes[0].plot(values, column(key), label=label, **line)
            if has_exact and key != "fci":
                axes[1].semilogy(values, _distance(column(key), exact), **line)
    if is_estimated:
        axes[0].errorbar(values, estimate, bars, label="estimate of FCI", **ESTIMATE)
    met = column("accuracy_met")
    if (open_points := (met == 0) | (column("converged") == 0) & (met != 1)).any():
        marked = (values[open_points], column("energy")[open_points])
        axes[0].plot(*marked, "x", color="C3", label="not converged")
    if has_exact:
        axes[1].set_ylabel("|energy - FCI| (Ha)")
    elif has_panel:
        both = np.hypot(bars, column("energy_error"))
        axes[1].errorbar(values, column("energy") - estimate, both, fmt="o")
        axes[1].set(yscale="log", ylabel="energy - estimate of FCI (Ha)")
    if has_panel:
        axes[1].axhline(CHEMICAL_ACCURACY, color="C2", linewidth=0.8, label="1.6 mHa")
        axes[1].legend()
    axes[0].set_ylabel("energy (Ha)")
    axes[0].ticklabel_format(axis="y", useOffset=False)
    axes[0].legend()
    axes[-1].set_xlabel(coordinate)
    return figure


def _distance(energies: np.ndarray, level: Any, errors: Any = 0.0) -> np.ndarray:
    """Kept on a logarithmic axis: a zero is drawn at the error bar, or at rounding."""
    distance = np.abs(energies - level)
    return np.where(distance == 0, np.maximum(errors, np.spacing(abs(level))), distance)
