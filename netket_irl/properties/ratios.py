"""Ratios of amplitudes, with the signs of moving fermions."""

from collections.abc import Callable

import numpy as np

from netket_irl.fock.threads import chunks

# Moved configurations that are held at once: 19 MB on 144 sites.
AT_ONCE = 2**16


def signed_ratios(
    log_psi: Callable,
    x: np.ndarray,
    logs: np.ndarray,
    row: np.ndarray,
    *flips: np.ndarray,
) -> np.ndarray:
    """``<y|O|x> psi(y) / psi(x)``, where ``O`` fills or empties these modes in turn.

    Each ``x`` is a `row` of ``x[sample, mode]``, whose `logs` are known.
    """
    x = x.astype(np.int8, copy=False)
    # Only its parity counts, which an overflow keeps.
    below, passed = np.cumsum(x, axis=1, dtype=np.int8) - x, np.zeros(len(row), np.int8)
    for done, modes in enumerate(flips):
        passed ^= below[row, modes]
        for earlier in flips[:done]:
            passed ^= earlier < modes
    ratios = np.empty(len(row), complex)
    for part in chunks(len(row), AT_ONCE):
        moved = x[row[part]]
        for modes in flips:
            moved[np.arange(len(moved)), modes[part]] ^= 1
        ratios[part] = np.exp(log_psi(moved) - logs[row[part]])
    return ratios * (1 - 2 * (passed & 1))
