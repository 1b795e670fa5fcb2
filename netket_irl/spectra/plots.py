"""Figures of spectra."""

from itertools import chain, groupby, pairwise
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from netket_irl.spectra.peaks import EV_PER_HARTREE, in_words, joined

TITLES = {"removal": "A", "addition": "A", "spin": "S", "charge": "N"}
# The axis holds all but this share of the weight at each end, in so many widths.
TAIL, N_WIDTHS, N_POINTS = 0.03, 80, 800


def spectrum_figure(spectra: list[Any], eta: float | None) -> Figure:
    """Of ``Spectrum`` objects with the same labels."""
    first, figure = spectra[0], Figure(figsize=(6.4, 4), layout="constrained")
    unit, axes = EV_PER_HARTREE if first.is_molecular else 1, figure.subplots()
    peaks = [[x._replace(poles=s.sign * x.poles) for x in s.peaks] for s in spectra]
    if first.probe == "dipole":
        peaks = [[x._replace(weights=x.strengths[0]) for x in own] for own in peaks]
    every = joined(chain(*peaks))
    shares = np.cumsum(every.weights) / every.weights.sum()
    is_shown = (shares > TAIL) & (np.append(0, shares[:-1]) < 1 - TAIL)
    farthest = abs(every.poles[is_shown]).max(initial=0)
    is_shown |= every.resolved & (abs(every.poles) <= farthest)
    ends = every.poles[is_shown] if is_shown.any() else np.zeros(1)
    eta = eta or (np.ptp(ends) or abs(ends[0]) or 1) / N_WIDTHS
    omega = np.linspace(ends[0] - 8 * eta, ends[-1] + 8 * eta, N_POINTS)
    curves = np.sum([[x.blurred(omega, eta) for x in own] for own in peaks], 0)
    energy = r"$\omega$" + " (eV)" * first.is_molecular
    if first.lattice:
        places, corners = zone_path(first.lattice)
        limits = -0.5, len(places) - 0.5, omega[0] * unit, omega[-1] * unit
        style: Any = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
        image = axes.imshow(
            curves[places].T / unit, "magma", PowerNorm(0.5, 0), extent=limits, **style
        )
        figure.colorbar(image, label=rf"${TITLES[first.probe]}(k, \omega)$")
        words = map(in_words, first.labels[places[corners]])
        axes.set_xticks(corners, [x.replace("pi", "π") for x in words])
        axes.set(xlabel="$k$", ylabel=energy)
        return figure
    lines = joined(x.only(x.resolved) for x in chain(*peaks))
    axes.plot(omega * unit, (2 * np.pi) ** 0.5 * eta * curves.sum(axis=0))
    axes.vlines(lines.poles * unit, 0, lines.weights, "black", linewidth=1)
    height = "oscillator strength" if first.probe == "dipole" else "weight"
    axes.set(xlabel=energy, ylabel=height, xlim=omega[[0, -1]] * unit, ylim=0)
    axes.set_title(" and ".join(s.probe for s in spectra))
    return figure


def zone_path(lattice: Any) -> tuple[np.ndarray, np.ndarray]:
    """The momenta nearest to a path, and where among them its corners are.

    It goes from the zone's centre to a face, an edge and a corner, and back.
    """
    vectors = 2 * np.pi * np.linalg.inv(lattice.basis_vectors).T
    vectors *= np.where(vectors @ vectors[0] < -1e-9, -1, 1)[:, None]
    corners = [np.zeros(lattice.ndim)]
    for some in (vectors[: i + 1] for i in range(lattice.ndim)):
        corners.append(np.linalg.lstsq(some, (some**2).sum(axis=1) / 2)[0])
    corners.append(corners[0] if lattice.ndim > 1 else vectors[0])
    places, ticks = [0], [0]
    for ends in pairwise(corners):
        steps = np.linspace(*ends, 4 * lattice.n_nodes) @ lattice.basis_vectors.T
        steps = np.floor(steps * lattice.extent / (2 * np.pi) + 0.500001).astype(int)
        met = np.ravel_multi_index(tuple(steps.T), tuple(lattice.extent), "wrap")
        places += [place for place, _ in groupby(met)][1:]
        ticks.append(len(places) - 1)
    return np.array(places), np.array(ticks)
