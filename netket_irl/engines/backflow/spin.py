"""A backflow does not keep the total spin. This steers it, and judges a mixture."""

import time

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.driver import VMC_IRL
from netket_irl.engines.trained import Trained
from netket_irl.errors import warn
from netket_irl.files import PathLike
from netket_irl.hamiltonian.spin_penalty import with_spin_penalty
from netket_irl.hamiltonian.system import LATTICE
from netket_irl.mean_fields import Start, starts
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.energy import fresh_samples
from netket_irl.properties.sampled_density import SampleBlock
from netket_irl.tangent.sampled.steered import GOAL, PENALTY, SteeredStep

# Further from any S (S + 1), a molecule's state is a mixture of spins.
SPIN_TOLERANCE = 0.3
# A state is returned as a pinned spin only if its <S^2> is this near.
PINNED_TOLERANCE = 0.2
# They give <S^2> to about a tenth.
N_SAMPLES = 1024
# They leave a few hundredths of <S^2> on a cluster or a sheet.
STEERED_STEPS = 100
SAVED_EVERY = 10


def wanted_spin(state: nk.vqs.MCState, sites: SiteCouplings, seed: int) -> float | None:
    """The lowest total spin, if it is most of a mixture and the moments are opposed.

    Higher spins then lie above it, but by so little that they would fade too slowly.
    """
    n_alpha, n_beta = sorted(sites.n_fermions, reverse=True)
    spin = (n_alpha - n_beta) / 2
    # Across the axis, equal numbers of both spins give even total spins only.
    lowest, second = (s * (s + 1) for s in (spin, spin + 1 + (n_alpha == n_beta)))
    if not lowest + SPIN_TOLERANCE < _spin_squared(state) < (lowest + second) / 2:
        return None

    def field(flips: int) -> Start:
        return starts(sites.source, (n_alpha + flips, n_beta - flips), 2, seed)[0]

    own = field(0)
    flips = range(1, min(max(own.n_opposed, 1), n_beta, sites.n_sites - n_alpha) + 1)
    is_lowest = all(field(count).energy > own.energy for count in flips)
    return spin if archive.agreed(is_lowest) else None


def is_mostly_lowest(state: nk.vqs.MCState) -> bool:
    """Whether the lowest total spin of its ``S_z`` has over half of the weight."""
    spin = np.ptp(state.hilbert.n_fermions_per_spin) / 2
    return bool(_spin_squared(state, state.n_samples) < (spin + 1) ** 2)


def steer(
    driver: VMC_IRL,
    molecule: Molecule,
    deadline: float,
    checkpoint: PathLike | None = None,
) -> None:
    """Train the driver's state on ``H`` plus a multiple of ``S^2``."""
    factor = PENALTY * float(driver.energy.variance) ** 0.5
    steering = VMC_IRL(
        molecule_of(with_spin_penalty(system_of(molecule), factor)).hamiltonian,
        variational_state=driver.state,
        adaptive_samples=False,
    )
    # A young step is long, and would undo what the state has learnt.
    steering.stepper.step.restore(driver.stepper.step.memory())
    for step in range(STEERED_STEPS):
        if checkpoint and step % SAVED_EVERY == 0:
            driver.save_checkpoint(checkpoint)
        if archive.agreed(time.monotonic() > deadline):
            break
        steering.run(1, show_progress=False, raise_interrupt=True, audit=False)
    driver.stepper.step.restore(steering.stepper.step.memory())


def pass_steering(old: VMC_IRL, new: VMC_IRL) -> None:
    """A trained state's spread is small, and would give it too weak a penalty."""
    earlier, step = old.stepper.step, new.stepper.step
    if isinstance(earlier, SteeredStep) and isinstance(step, SteeredStep):
        step.steering = earlier.steering


def is_still_mixed(driver: VMC_IRL) -> bool:
    """Whether the last steps have left a pinned spin short of their goal."""
    step = driver.stepper.step
    return isinstance(step, SteeredStep) and step.steering.spin_excess > GOAL


def mixture_in(trained: Trained) -> str | None:
    """In words, unless the state is known to have any total spin that is pinned."""
    if (twice := trained.system.total_spin) is None:
        return None
    found, wanted = trained.readout().spin_squared, twice * (twice + 2) / 4
    if archive.agreed(abs(found.value - wanted) + 2 * found.error <= PINNED_TOLERANCE):
        return None
    return (
        f"has <S^2> = {found.value:.2f} +- {found.error:.2f}, where total_spin="
        f"{twice / 2:g} needs {wanted:g} within {PINNED_TOLERANCE}"
    )


def warn_of_mixed_spins(trained: Trained) -> None:
    """On a lattice a mixture is usual, and costs little energy."""
    system = trained.system
    if system.origin.get(LATTICE) or system.lattice or not trained.driver.step_count:
        return
    found, (n_alpha, n_beta) = trained.readout().spin_squared, system.n_electrons
    # A spin parity leaves every other total spin.
    spins = abs(n_alpha - n_beta) / 2 + np.arange(n_alpha + n_beta + 1)
    if parity := getattr(trained.state.model, "spin_parity", 0):
        spins = spins[int(parity < 0) :: 2]
    if abs(spins * (spins + 1) - found.value).min() > SPIN_TOLERANCE + 3 * found.error:
        warn(
            f"<S^2> = {found.value:.2f} is far from S (S + 1) for any total spin that "
            "the network can have, so it is a mixture of states. Its properties are "
            "not an eigenstate's. Pin total_spin (--total-spin), or train it longer "
            "(max_time, steps).",
            stacklevel=4,
        )


def _spin_squared(state: nk.vqs.MCState, n_samples: int = N_SAMPLES) -> float:
    x = fresh_samples(state, -(-n_samples // state.sampler.n_chains))
    given = amplitudes_of(state).log_psi, state.hilbert.n_orbitals
    block = SampleBlock(x.reshape(-1, x.shape[-1]), *given)
    return archive.agreed(block.spin_squared())
