"""The V-score, ``N Var(H) / (E - E_inf)^2``, which tracks the relative error in E."""

from typing import Any

import netket as nk
import numpy as np

from netket_irl.hamiltonian.owner import system_of
from netket_irl.montecarlo.rows import diagonal
from netket_irl.operators.configurations import representatives

# A larger space is averaged over this many uniform draws, at the cost of a few steps.
# Their noise is far below that of a sampled variance.
N_CONFIGURATIONS = 4096


class VScale:
    """What turns an energy and its variance into a V-score, for one operator."""

    def __init__(self, operator: Any) -> None:
        hilbert = operator.hilbert
        self._size = getattr(hilbert, "n_fermions", None) or hilbert.size
        self._mean = mean_level(operator)

    def log(self, energy: nk.stats.Stats) -> dict[str, float]:
        """The log's entry, or none where the score has no meaning."""
        depth = complex(energy.mean).real - self._mean
        score = self._size * float(energy.variance) / depth**2 if depth else np.nan
        return {"v_score": score} if np.isfinite(score) else {}


def mean_level(operator: Any) -> float:
    """``Tr H / dim``, the energy at infinite temperature; NaN if it is not known."""
    if (system := system_of(operator)) is not None:
        return _mean_of_system(system)
    if not isinstance(operator, nk.operator.DiscreteOperator):
        return np.nan
    rows = representatives(operator.hilbert, N_CONFIGURATIONS)
    return np.nan if rows is None else float(diagonal(operator, rows).real.mean())


def _mean_of_system(system: Any) -> float:
    integrals, numbers = system.integrals, system.n_electrons
    if lattice := system.lattice:
        coulomb, exchange = lattice.repulsion.sum(), np.trace(lattice.repulsion)
    else:
        coulomb = np.einsum("iijj->", integrals.two_body)
        exchange = np.einsum("ijji->", integrals.two_body)
    traces = np.trace(lattice.by_spin if lattice else integrals.one_body, 0, -2, -1)
    n, like_pairs = integrals.n_orbitals, sum(k * (k - 1) for k in numbers) / 2
    return float(
        integrals.constant
        + (traces.real * np.array(numbers)).sum() / n
        + coulomb * numbers[0] * sum(numbers[1:]) / n**2
        + (coulomb - exchange) * like_pairs / max(n * (n - 1), 1)
    )
