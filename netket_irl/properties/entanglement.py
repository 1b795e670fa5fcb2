"""The entropies of the caller's orbitals, and the mutual information between them."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
from scipy.special import entr

from netket_irl.fock import ci_array
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.properties.correlations import Correlations
from netket_irl.properties.pair_density import VectorPairs, sampled_densities
from netket_irl.properties.readout import Readout

# Up to so many determinants, turning the whole CI array is the quicker way.
LARGEST_TURNED = 20_000_000


class Entanglement:
    """Values with their standard errors, in natural logarithms.

    Args:
        state: The network.
        readout: Its engine's properties.
        rotation: The network's orbitals as columns over the caller's, if they differ.
        correlations: Lends its samples, if those are in the caller's orbitals.
    """

    def __init__(
        self,
        state: Any,
        readout: Readout,
        rotation: np.ndarray | None,
        correlations: Correlations,
    ) -> None:
        self._state, self._readout, self._rotation = state, readout, rotation
        self._correlations, self._n = correlations, int(state.hilbert.n_orbitals)

    @cached_property
    def entropies(self) -> tuple[np.ndarray, np.ndarray]:
        """One for each orbital."""
        up, down, both = self._correlations.fillings.swapaxes(0, 1)
        chances = np.stack(
            [1 - up - down + both, up - both, down - both, both], axis=-1
        )
        return _jackknife(chances, _entropy)

    @cached_property
    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """``s_p + s_q - s_pq``, and 0 on the diagonal."""
        values, errors = np.zeros((2, self._n, self._n))
        densities = self._sampled() if self._correlations.is_direct else self._summed()
        for p, q in combinations(range(self._n), 2):
            values[p, q], errors[p, q] = _jackknife(densities(p, q), _information)
        return values + values.T, errors + errors.T

    def _sampled(self) -> Callable[[int, int], np.ndarray]:
        x, log_psi = self._correlations.samples, amplitudes_of(self._state).log_psi
        logs = log_psi(x.reshape(-1, self._state.hilbert.size))
        return lambda p, q: sampled_densities(x, logs, log_psi, p, q)

    def _summed(self) -> Callable[[int, int], np.ndarray]:
        n, vector, turn = self._n, self._readout.vector, self._rotation
        numbers = tuple(self._state.hilbert.n_fermions_per_spin)
        if turn is None or prod(ci_array.shape_of(n, numbers)) > LARGEST_TURNED:
            pairs = VectorPairs.of_keys(*vector, n)
        else:
            array = ci_array.tabulated(vector.on, n, numbers)
            array, turn = ci_array.rotated(array, numbers, turn), None
            alpha, beta = (ci_array.strings_of(n, count) for count in numbers)
            pairs = VectorPairs(array, alpha, beta, n)
        orbitals = np.eye(n) if turn is None else turn
        return lambda p, q: pairs.density(orbitals[p], orbitals[q])[None]


def _entropy(chances: np.ndarray) -> np.ndarray:
    """Noise can make a chance negative."""
    return entr(chances.clip(0, 1)).sum(axis=-1)


def _information(density: np.ndarray) -> np.ndarray:
    matrix = density.reshape(-1, 16, 16)
    # By the second and the first orbital's alpha electron, and then their beta ones.
    chances = np.einsum("kii->ki", matrix).real.reshape(-1, 2, 2, 2, 2)
    singles = sum(_entropy(chances.sum(x).reshape(-1, 4)) for x in ((1, 3), (2, 4)))
    pair = _entropy(np.linalg.eigvalsh(matrix + matrix.conj().swapaxes(1, 2)) / 2)
    return singles - pair


def _jackknife(estimates: np.ndarray, function: Callable) -> tuple[Any, Any]:
    """A function of the mean, without its leading bias, and its standard error."""
    total, count = estimates.sum(axis=0, keepdims=True), len(estimates)
    whole = function(total / count)[0]
    if count == 1:
        return whole, 0 * whole
    others = function((total - estimates) / (count - 1))
    bias = (count - 1) * (others.mean(axis=0) - whole)
    return whole - bias, others.std(axis=0) * (count - 1) ** 0.5
