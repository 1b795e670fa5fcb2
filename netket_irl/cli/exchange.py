"""The exchange coupling of two magnetic centres, from their ladder of spins."""

from typing import Any

import numpy as np

# One hartree (CODATA 2018).
PER_CM = 219474.6313632
CONVENTION = "H = -2 J S1.S2"


def fitted(levels: dict[float, tuple[float, float]]) -> dict[str, Any] | None:
    """``J`` in ``E(S) = E0 - J S (S + 1)``, from each spin's energy and error.

    Its error adds the scatter about the fit to that of the energies. Levels that
    neither rise nor fall with the spin are no such ladder, and give ``None``.
    """
    spins = np.array(sorted(levels))
    if len(spins) < 2:
        return None
    energies, errors = np.array([levels[spin] for spin in spins]).T
    squares, steps = spins * (spins + 1), np.diff(energies)
    doubts = 2 * np.hypot(errors[1:], errors[:-1])
    if (steps > doubts).any() and (steps < -doubts).any():
        return None
    offsets, energies = squares - squares.mean(), energies - energies.mean()
    weights = offsets / (offsets @ offsets)
    slope = weights @ energies
    scatter = np.sum((energies - slope * offsets) ** 2) / max(len(spins) - 2, 1)
    error = float(weights**2 @ (errors**2 + scatter)) ** 0.5
    return {
        "convention": CONVENTION,
        "j": float(-slope),
        "j_error": error,
        "j_per_cm": float(-slope * PER_CM),
        "j_error_per_cm": error * PER_CM,
        "steps_per_cm": (-steps / np.diff(squares) * PER_CM).tolist(),
    }


def lines(fit: dict[str, Any]) -> list[str]:
    """The same, for people."""
    value = f"J = {fit['j_per_cm']:.2f} +- {fit['j_error_per_cm']:.2f} cm^-1"
    found = [f"If the spins sit on two centres, {value}, with {fit['convention']}."]
    if len(steps := fit["steps_per_cm"]) > 1:
        listed = ", ".join(f"{step:.2f}" for step in steps)
        found.append(f"Its error includes the misfit. Each step alone gives {listed}.")
    return found
