"""When a call that says nothing of how far to go needs the default accuracy."""

from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.engines import ARNN, BACKFLOW, pilot
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.trained import Trained
from netket_irl.hamiltonian.system import LATTICE
from netket_irl.models.arnn.sizing import LARGEST_EXACT_SECTOR


def is_beyond_exact(molecule: Molecule, options: SolveOptions) -> bool:
    """Whether the engine would be an ARNN that is too small for every sector."""
    system = system_of(molecule)
    if options.pin or options.model == BACKFLOW or system.beyond_integrals:
        return False
    sizes = [sector.size for sector in system.problem.sectors()]
    if min(sizes, default=0) <= LARGEST_EXACT_SECTOR:
        return False
    is_piloted = system.origin.get(LATTICE) and not options.model
    return not is_piloted or pilot.choose(molecule, 1, options).model == ARNN


def is_short(trained: Trained, options: SolveOptions) -> bool:
    """Whether an ARNN of no given size is known to miss the default accuracy."""
    readout, system = trained.readout(), trained.system
    if not (estimate := readout.fci_estimate) or trained.driver.outcome.n_parameters:
        return False
    level = len(trained.driver.stepper.lower_states)
    exact = min(estimate.lowest, system.problem.verdicts(level + 1)[-1].best.most)
    accuracy = options.by_default(system).accuracy
    return accuracy is not None and readout.energy.value - exact > accuracy
