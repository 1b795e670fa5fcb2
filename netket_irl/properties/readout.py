"""What a result asks of the engine that trained a molecular state."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from netket_irl.fock import density
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.extrapolation import FCIEstimate


class Measured(NamedTuple):
    """An expectation value of the whole network, and its standard error."""

    value: float
    error: float


class Walkers(NamedTuple):
    """A projection's samples ``[estimate, sample, mode]``.

    The `mixed` ones follow the network times the projected state, and those that were
    `carried` forward follow that state's square.
    """

    mixed: np.ndarray
    carried: np.ndarray


class Readout(abc.ABC):
    """The properties of one setting of the parameters, in the network's orbitals.

    Each is worked out when it is first asked for, and then kept.

    Attributes:
        is_listed: Whether `vector` is at hand, and need not be listed first.
        is_complex: Whether the amplitudes are.
        n_samples: Those behind :meth:`estimates`.
    """

    is_listed, is_complex, n_samples = True, False, 0

    @property
    @abc.abstractmethod
    def energy(self) -> Measured:
        """``<H>``."""

    @property
    @abc.abstractmethod
    def spin_squared(self) -> Measured:
        """``<S^2>``."""

    @property
    @abc.abstractmethod
    def one_body(self) -> np.ndarray:
        """``<p+ q>`` for alpha and for beta."""

    @property
    @abc.abstractmethod
    def two_body(self) -> np.ndarray:
        """``<p+ r+ s q>``, summed over spins."""

    def two_body_by_spin(self) -> np.ndarray:
        """Its alpha-alpha, alpha-beta and beta-beta blocks, too large to be kept."""
        return density.two_body_density_by_spin(*self.vector, self.one_body.shape[-1])

    def estimates(self, rank: int) -> Iterator[np.ndarray]:
        """Independent estimates of the one- or two-body blocks, if they are sampled."""
        return iter(())

    def error_of(
        self, rank: int, linear: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The standard error of a linear function of those blocks; 0 for a sum."""
        count, mean, squares = 0, np.zeros(()), np.zeros(())
        for count, value in enumerate(map(linear, self.estimates(rank)), 1):
            change = value - mean
            mean = mean + change / count
            squares = squares + abs(change) ** 2 * (1 - 1 / count)
        if count:
            return np.sqrt(squares / (count * (count - 1)))
        n = self.one_body.shape[-1]
        return np.abs(linear(np.zeros((rank + 1, *(n,) * (2 * rank)))))

    @property
    def admixture(self) -> float:
        """A sampled property's likely bias, over the spread of its local values."""
        return 0.0

    @property
    def widening(self) -> float:
        """The factor that adds that bias to :meth:`error_of`."""
        return float(np.hypot(1, self.admixture * self.n_samples**0.5))

    def walkers(self, effort: float) -> Walkers | None:
        """Those of a projection, if one is within so many times the usual reach."""
        return None

    @property
    def doubt(self) -> float:
        """How far a density matrix's element may be from FCI's, if that is known."""
        return 0.0

    @property
    @abc.abstractmethod
    def vector(self) -> SparseState:
        """The state on its main determinants, with length 1."""

    @property
    @abc.abstractmethod
    def leak(self) -> float:
        """The weight outside those determinants."""

    @property
    @abc.abstractmethod
    def fci_estimate(self) -> FCIEstimate | None:
        """Where the exact energy lies, if the engine can tell."""

    @abc.abstractmethod
    def amplitudes(self, keys: np.ndarray) -> np.ndarray:
        """The normalised state on any determinants."""

    @abc.abstractmethod
    def details(self) -> dict[str, Any]:
        """The engine's own entries for the result's JSON."""


class ListedReadout(Readout):
    """That of a network which was fitted to a vector on a set."""

    @property
    @abc.abstractmethod
    def ritz_vector(self) -> SparseState:
        """That vector, on determinants."""

    @abc.abstractmethod
    def of_vector(self, vector: SparseState) -> Readout:
        """The spin and densities of another state, given on determinants."""
