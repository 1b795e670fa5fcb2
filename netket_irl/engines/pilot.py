"""Chooses between a network fitted to a list of determinants, and a backflow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netket_irl import archive
from netket_irl.chemistry.active_space import aufbau_order
from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.engines import ARNN, BACKFLOW
from netket_irl.engines.locality import LATTICE_LIKE, localised, nonlocality
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.table import engine_named
from netket_irl.fitted_ci.blas import blas_threads
from netket_irl.fitted_ci.growth import FIRST_PACE, MOST_PARAMETERS, SET_SHARE
from netket_irl.fock import determinants
from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.spin_penalty import steered
from netket_irl.hamiltonian.system import LATTICE, System
from netket_irl.models import FermionicBackflow
from netket_irl.selected_ci import selection
from netket_irl.selected_ci.eigenstates import Constraints, SparseState
from netket_irl.selected_ci.extrapolation import LARGEST_TRUSTED, second_order

# Above this nonlocality, as in any polarised basis, a backflow stays mHa from FCI.
BEYOND_A_BACKFLOW = 0.1
# The pilot's set, and the rows that give its correction to a tenth.
PILOT_SIZE, PILOT_ROWS = 2_500, 256
# Only the size of a correction is read, so a rough vector will do.
PILOT_TOLERANCE = 1e-3
# A set's correction falls as this power of log(the sector's size / the set's), as
# measured on hydrogen chains from 2,500 to 330,000 states.
FALL_POWER = 3.5
# About the best that a backflow does, for each electron, in the Hamiltonian's scale.
BACKFLOW_ERROR = 2e-5
# In fewer steps a backflow has only travelled, and a user who sets them means fits.
LEAST_BACKFLOW_STEPS = 50


class Choice(NamedTuple):
    """An engine, the reason for it, and the system in the orbitals to start from."""

    model: str
    reason: str | None
    system: System


class Outlook(NamedTuple):
    """How a list of determinants converges.

    Attributes:
        correction: The second-order gain of the pilot's set.
        sector_size: That of the list which is exact.
        scale: The Hamiltonian's.
    """

    correction: float
    sector_size: int
    scale: float

    def at(self, size: float) -> float:
        """The correction expected of a set of this size."""
        left, now = (np.log(max(self.sector_size / x, 1)) for x in (size, PILOT_SIZE))
        return self.correction * (left / now) ** FALL_POWER


def choose(molecule: Molecule, n_states: int, options: SolveOptions) -> Choice:
    """The engine that was named, or else the one that the pilot expects more of."""
    system = system_of(molecule)
    if options.model:
        return _taken(options.model, "asked for", system)
    if options.pin:
        return _taken(BACKFLOW, f"only it keeps to {options.pin.words}", system)
    if obstacle := system.beyond_integrals:
        return _taken(BACKFLOW, f"only it takes {obstacle}", system)
    is_operator = system.origin.get(LATTICE)
    if is_operator and (reason := _beyond_a_list(system, options)):
        return _taken(BACKFLOW, reason, system)
    if not (is_operator or options.accuracy or options.max_time):
        return _taken(ARNN, "the default without an accuracy", system)
    if (size := _reference_sector(system, _reference(system)).size) <= MOST_PARAMETERS:
        return Choice(ARNN, f"the sector's {size} basis states can be listed", system)
    if obstacle := _obstacle(molecule, n_states, options):
        return Choice(ARNN, f"a backflow cannot {obstacle}", system)
    with blas_threads(1):
        local = localised(system)
        model, reason = archive.agreed(_piloted(system, local, options))
    return Choice(model, reason, steered(local) if model == BACKFLOW else system)


def _taken(model: str, reason: str, system: System) -> Choice:
    engine_named(model).require_able(system)
    return Choice(model, reason, engine_named(model).prepared(system))


def _beyond_a_list(system: System, options: SolveOptions) -> str | None:
    """Hopping spreads a state over all of a lattice's sector, so no part will do."""
    if system.lattice is None or any(system.orbital_irreps):
        return None
    numbers = system.n_electrons
    parity = int(numbers[0] == numbers[1])
    size = Sector(system.integrals.n_orbitals, numbers, spin_parity=parity).size
    if size <= max(min(MOST_PARAMETERS, options.seconds / FIRST_PACE), PILOT_SIZE):
        return None
    return f"the lattice's {size:.2g} basis states are too many to list"


def _obstacle(molecule: Molecule, n_states: int, options: SolveOptions) -> str | None:
    if n_states > 1:
        return "be sure of the order of excited states"
    system = system_of(molecule)
    if replace(system, total_spin=None).pin:
        return "keep to a pinned irrep"
    if steered(system).n_electrons != system.n_electrons:
        return "keep to a pinned total spin above S_z"
    if options.steps is not None and options.steps < LEAST_BACKFLOW_STEPS:
        return f"be trained with steps={options.steps}"
    size = options.n_parameters
    if size and size < FermionicBackflow(molecule.hilbert, n_hidden=1).n_parameters:
        return f"be of use with {options.n_parameters} parameters"
    return None


def _piloted(system: System, local: System, options: SolveOptions) -> tuple[str, str]:
    spread = nonlocality(local.integrals)
    if spread > BEYOND_A_BACKFLOW:
        return ARNN, (
            f"even in local orbitals the integrals are too nonlocal ({spread:.2g}) "
            "for a backflow"
        )
    outlook = _outlook(system)
    missed = (
        f"{PILOT_SIZE} selected determinants miss {outlook.correction:.2g}"
        f"{system.unit} by second order"
    )
    if outlook.correction > LARGEST_TRUSTED * outlook.scale:
        return BACKFLOW, f"{missed}, too much for a longer list to mend"
    if spread > LATTICE_LIKE:
        return ARNN, f"{missed}, which a longer list can mend"
    # A network needs about one parameter for each state of its set.
    size = min(options.n_parameters or MOST_PARAMETERS, options.seconds / FIRST_PACE)
    left = outlook.at(max(size, 1))
    rival = BACKFLOW_ERROR * sum(system.n_electrons) * outlook.scale
    words = f"{missed}, and the longest list within reach would miss about {left:.0e}"
    allowed = SET_SHARE * (options.accuracy or 0)
    return BACKFLOW if left > max(allowed, rival) else ARNN, words


def _reference(system: System) -> np.ndarray:
    """The key of the determinant that fills the lowest orbitals."""
    n = system.integrals.n_orbitals
    order = aufbau_order(system.integrals, system.n_electrons)[0]
    bits = determinants.orbital_bits(n)[order]
    alpha, beta = (bits[:count].sum(keepdims=True) for count in system.n_electrons)
    return determinants.from_strings(alpha, beta, n)


def _reference_sector(system: System, reference: np.ndarray) -> Sector:
    numbers, labels = system.n_electrons, system.orbital_irreps
    space = (system.integrals.n_orbitals, numbers, True, labels)
    irrep = int(Sector(*space).irreps_of(reference)[0])
    return Sector(*space, irrep, int(numbers[0] == numbers[1]))


def _outlook(system: System) -> Outlook:
    """Grow one state from the reference. Its rivals would converge much alike."""
    integrals, reference = system.integrals, _reference(system)
    sector = _reference_sector(system, reference)
    search = (integrals, sector, Constraints(None, []))
    start = SparseState(reference, np.ones(1))
    solution = selection.solve_on(*search, start, PILOT_TOLERANCE)
    assert solution is not None
    solution = selection.grow(*search, solution, PILOT_SIZE, PILOT_TOLERANCE)
    random = np.random.default_rng(0)
    gain = second_order(integrals, sector, solution, random, PILOT_ROWS).gain
    return Outlook(gain, sector.size, solution.matrix.scale)
