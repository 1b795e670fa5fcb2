"""Figures of correlations and entanglement."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from netket_irl.properties import correlations

CORRELATIONS = {
    "spin": r"$\langle S_p \cdot S_q \rangle$",
    "charge": r"$\langle \delta n_p \, \delta n_q \rangle$",
    "pair": r"$\langle \Delta^\dagger_p \Delta_q \rangle$",
}
# In square points: what the dots of a map share, so that they nearly touch.
MAP_AREA = 12_000


def correlation_figure(panels: dict[str, tuple], graph: Any) -> Figure:
    """From each kind's matrix, its errors and, with positions, its structure factor."""
    n_columns = 3 if correlations.has_positions(graph) else 1
    figure = Figure(figsize=(4 * n_columns, 3.2 * len(panels)), layout="constrained")
    rows = figure.subplots(len(panels), n_columns, squeeze=False)
    for axes, (kind, (mean, errors, factor)) in zip(rows, panels.items()):
        limit, label = np.abs(mean).max() or 1, CORRELATIONS[kind]
        figure.colorbar(axes[0].imshow(mean, "RdBu_r", vmin=-limit, vmax=limit))
        axes[0].set(title=label, xlabel="q", ylabel="p")
        for axis in (axes[0].xaxis, axes[0].yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
        if n_columns == 1:
            continue
        distances = graph.distances_euclidean().round(6)
        shells = np.unique(distances)
        means = [[y[distances == x].mean() for x in shells] for y in (mean, errors)]
        axes[1].axhline(0, color="black", linewidth=0.8)
        axes[1].errorbar(shells, *means, fmt="o", markersize=4)
        axes[1].set(title=f"{label}, mean over pairs", xlabel="distance")
        _draw_factor(axes[2], *factor)
        axes[2].set_title(f"{kind} structure factor")
    return figure


def entanglement_figure(
    entropies: np.ndarray, errors: np.ndarray, information: np.ndarray
) -> Figure:
    """Bars for the orbitals, and a map of their pairs."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.bar(np.arange(len(entropies)), entropies, yerr=errors)
    left.set(title="entropy", xlabel="orbital")
    figure.colorbar(right.imshow(information, "Blues", vmin=0))
    right.set(title="mutual information", xlabel="q", ylabel="p")
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw_factor(
    axes: Any, momenta: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> None:
    """A map in two dimensions, and else against the momentum's length."""
    if momenta.shape[1] == 2:
        size = MAP_AREA / max(len(values), 16)
        dots = axes.scatter(*(momenta.T / np.pi), size, values)
        axes.figure.colorbar(dots, label=f"largest error {errors.max():.1g}")
        axes.set(xlabel="$k_x / \\pi$", ylabel="$k_y / \\pi$", aspect="equal")
        axes.margins(0.15)
    else:
        axes.errorbar(np.linalg.norm(momenta, axis=1) / np.pi, values, errors, fmt="o")
        axes.set_xlabel("$|k| / \\pi$")
