"""The properties of a backflow, from samples that no step has seen."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import Ending, digest_of
from netket_irl.engines.backflow.bias import admixture, projected_walkers
from netket_irl.errors import UnsupportedError
from netket_irl.fock import density
from netket_irl.fock.determinants import WORD_BITS, to_words
from netket_irl.fock.packed import Packed
from netket_irl.fock.sector import Sector
from netket_irl.fock.threads import chunks
from netket_irl.hamiltonian.spaces import fermions_of
from netket_irl.limits import require_memory
from netket_irl.models import SpinorBackflow
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import fresh_samples, sample_energy
from netket_irl.montecarlo.sums import standard_error
from netket_irl.properties.readout import Measured, Readout, Walkers
from netket_irl.properties.sampled_density import SampleBlock
from netket_irl.selected_ci.eigenstates import SparseState

# Independent estimates, whose spread gives an error bar that is good to an eighth.
N_BLOCKS = 32
# Amplitudes to spend on the one-body matrix and the spin: a second's worth, more for
# each step trained (a few hundredths of what it took), and the most that are kept.
FIRST_AMPLITUDES, AMPLITUDES_PER_STEP, MOST_AMPLITUDES = 300_000, 5_000, 10_000_000
# With fewer samples the error bars are not reliable; more would take long to draw.
FEWEST_SAMPLES, MOST_SAMPLES = 1024, 65_536
# A large lattice has so many pairs of sites that it makes do with these amplitudes.
LEAST_AMPLITUDES = 3_000_000
# Amplitudes for each spin block of the two-body matrix: seconds, and 36 MB to keep.
DOUBLES_PER_BLOCK = 3_000_000
# To list a determinant, sort it and hold its complex logarithm.
BYTES_PER_DETERMINANT = 100
# Determinants whose amplitudes are taken in one call.
LISTED_AT_ONCE = 1 << 16


def fresh_ending(driver: VMC_IRL, **limits: float) -> Ending:
    """From the fewest samples, or from more within :func:`sample_energy`'s limits."""
    found = sample_energy(driver.state, driver.stepper.operator, **limits)
    return Ending(found.energy, found.error, found.variance, digest_of(driver.state))


class SampledReadout(Readout):
    """Everything is of the whole network, and has an error bar.

    Args:
        driver: One for a backflow in an ``MCState``. Its chains stay where they are.

    Attributes:
        n_amplitudes: About as many as the one-body matrix and the spin take.
    """

    is_listed = False

    def __init__(self, driver: VMC_IRL) -> None:
        self._driver, self._state = driver, driver.state
        self._log_psi = amplitudes_of(self._state).log_psi
        budget = FIRST_AMPLITUDES + AMPLITUDES_PER_STEP * driver.step_count
        # A sample's single excitations, spin swaps and sweep take about n^2 amplitudes.
        cost, fewest = self._state.hilbert.n_orbitals**2, FEWEST_SAMPLES
        if isinstance(model := self._state.model, SpinorBackflow):
            self.is_complex = model.form.is_complex
            cost *= model.form.images.shape[0]
            fewest = min(fewest, LEAST_AMPLITUDES // cost)
        count = min(budget, MOST_AMPLITUDES) // cost
        self.n_samples = min(max(count, fewest, 1), MOST_SAMPLES)
        self.n_amplitudes = cost * self.n_samples

    @property
    def _ending(self) -> Ending:
        outcome = self._driver.outcome
        outcome.ending = outcome.ending_of(self._state) or fresh_ending(self._driver)
        return outcome.ending

    @property
    def energy(self) -> Measured:
        return Measured(self._ending.energy, self._ending.error)

    @cached_property
    def spin_squared(self) -> Measured:
        values = np.array([block.spin_squared() for block in self._blocks])
        return Measured(float(values.mean()), float(standard_error(values)))

    @cached_property
    def one_body(self) -> np.ndarray:
        return reduce(np.add, self.estimates(1)) / N_BLOCKS

    @cached_property
    def two_body(self) -> np.ndarray:
        return density.spin_summed(self.two_body_by_spin())

    def two_body_by_spin(self) -> np.ndarray:
        return reduce(np.add, self.estimates(2)) / N_BLOCKS

    def estimates(self, rank: int) -> Iterator[np.ndarray]:
        most = DOUBLES_PER_BLOCK // self.n_samples
        if rank == 2:
            self._require_plain("A two-body matrix")
        for block in self._blocks:
            matrix = block.one_body() if rank == 1 else block.two_body(most)
            yield matrix if self.is_complex else matrix.real

    @property
    def leak(self) -> float:
        return 0.0

    @property
    def fci_estimate(self) -> None:
        return None

    def amplitudes(self, keys: np.ndarray) -> np.ndarray:
        return self.vector.vector[np.searchsorted(self.vector.keys, keys)]

    def details(self) -> dict[str, Any]:
        hilbert = self._state.hilbert
        numbers = fermions_of(hilbert)
        return {
            "variance": self._ending.variance,
            "stop_reason": self._ending.stop_reason,
            "sector_size": math.prod(math.comb(hilbert.n_orbitals, k) for k in numbers),
        }

    @cached_property
    def admixture(self) -> float:  # type: ignore[override]
        return admixture(self._driver, self._ending)

    def walkers(self, effort: float) -> Walkers | None:
        return projected_walkers(self._driver, effort)

    @property
    def _is_plain(self) -> bool:
        """Whether its amplitudes are real, and its determinants fit two words."""
        hilbert = self._state.hilbert
        is_narrow = bool(hilbert.spin) and hilbert.n_orbitals <= WORD_BITS
        return is_narrow and not self.is_complex

    def _require_plain(self, what: str) -> None:
        if not self._is_plain:
            raise UnsupportedError(
                f"{what} needs real amplitudes, two spins and at most {WORD_BITS} "
                "sites. Use rdm1, the correlations, or result.state.expect(operator)."
            )

    @property
    def _sector(self) -> Sector:
        self._require_plain("A list of determinants")
        hilbert = self._state.hilbert
        return Sector(int(hilbert.n_orbitals), tuple(hilbert.n_fermions_per_spin))

    def _logs_of(self, keys: np.ndarray) -> np.ndarray:
        form = self._sector.n_orbitals, np.dtype(np.int8)
        parts = chunks(len(keys), LISTED_AT_ONCE)
        return np.concatenate(
            [self._log_psi(Packed(to_words(keys[part]), *form)) for part in parts]
        )

    @cached_property
    def vector(self) -> SparseState:  # type: ignore[override]
        """The normalised state on every determinant."""
        require_memory(
            BYTES_PER_DETERMINANT * self._sector.size,
            f"Normalising a backflow over {self._sector.size:.2g} determinants",
            "Use the density matrices or result.state.log_value, which need no norm.",
        )
        keys = self._sector.all_keys()
        logs = self._logs_of(keys)
        vector = np.exp(logs - logs.real.max()).real
        return SparseState(keys, vector / np.linalg.norm(vector))

    @cached_property
    def _blocks(self) -> list[SampleBlock]:
        """Whole chains, or long runs of one, so that the blocks are independent."""
        state, n_chains = self._state, self._state.sampler.n_chains
        unit = int(np.lcm(n_chains, N_BLOCKS))
        length = -(-self.n_samples // unit) * unit // n_chains
        x = fresh_samples(state, length).reshape(-1, state.hilbert.size)
        # An accelerator may have more chains than there are samples to take.
        x = x[: -(-self.n_samples // N_BLOCKS) * N_BLOCKS if length == 1 else None]
        blocks = x.reshape(N_BLOCKS, -1, state.hilbert.size)
        return [SampleBlock(x, self._log_psi, state.hilbert.n_orbitals) for x in blocks]
