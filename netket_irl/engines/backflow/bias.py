"""How far a backflow's properties may be off, and walkers that bring them nearer.

Rows are counted and no clock is read, so the same parameters give the same values.
"""

import numpy as np

from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import Ending
from netket_irl.hamiltonian.owner import system_of
from netket_irl.hamiltonian.system import LATTICE
from netket_irl.models import SpinorBackflow
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.chains import ReweightedChains, combed
from netket_irl.montecarlo.moments import SAMPLES_PER_PATH, Moments
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.properties.readout import Walkers
from netket_irl.refinement.lanczos_step import lanczos_bound
from netket_irl.refinement.lineage import Lineage
from netket_irl.refinement.projection import LEAST_ROWS, N_FAMILIES, Population
from netket_irl.refinement.refined import Refined
from netket_irl.refinement.sampled import LEAST_BATCHES, has_degenerate_irrep

# A property's bias is about this factor times the spread of its local values, times the
# amplitude that a Lanczos step removes. See examples/benchmarks/lattice_errors.py.
BIAS_FACTOR = 0.7
# A projection's rows for each step trained, which is about half of what the step took.
ROWS_PER_STEP = 400
# Its rows times their cost, in squared sites: about a minute on one core.
MOST_WORK = 1e9


def admixture(driver: VMC_IRL, ending: Ending) -> float:
    """A property's likely bias, over the spread of its local values."""
    found = Refined.from_dict(ending.refined) if ending.refined else Refined()
    if found.network and found.lanczos:
        gain, variance = found.network.mean - found.lanczos.mean, found.network.variance
    else:
        moments = Moments(_chains(driver))
        while len(moments) < LEAST_BATCHES:
            moments.advance()
        step, variance = lanczos_bound(moments), moments.variance()[0]
        # If the step is lost in noise, a mean hop's reach stands in for its energy.
        gain = variance / moments.reach
        if not isinstance(step, str):
            gain = moments.chains.figures()[0].energy - step.energy
    if not (gain > 0 and variance > 0):
        return 0.0
    # From an excited state the step falls to the admixture, and the state is the rest.
    return BIAS_FACTOR * min(ratio := gain / variance**0.5, 1 / ratio)


def projected_walkers(driver: VMC_IRL, effort: float) -> Walkers | None:
    """Only of a lattice's lowest state: any other would decay into that."""
    model, system = driver.state.model, system_of(driver.stepper.operator)
    is_lowest = not driver.stepper.lower_states and system.total_spin is None
    is_lattice = system.origin.get(LATTICE) and isinstance(model, SpinorBackflow)
    if not (is_lowest and is_lattice) or has_degenerate_irrep(model):
        return None
    cost = system.integrals.n_orbitals**2 * model.form.cost
    n_rows = effort * min(ROWS_PER_STEP * driver.step_count, MOST_WORK / cost)
    if n_rows < 2 * LEAST_ROWS or (chains := _chains(driver)).reader.cutoff:
        return None
    population = Population.of(chains)
    lineage = Lineage(population, np.array)
    while chains.reader.n_rows < n_rows or not population.is_ready:
        before = chains.reader.n_rows
        population.advance()
        lineage.record()
        # Walkers that cannot move still take time.
        chains.reader.n_rows = max(
            chains.reader.n_rows, before + len(population.walkers)
        )
    if isinstance(population.bound(), str):
        return None
    found = lineage.ancestors()
    count = len(found.values) // N_FAMILIES * N_FAMILIES
    drawn = (
        found.values[combed(found.weights[lag], count, chains.reader.rng)]
        for lag in (0, found.n_cheap - 1)
    )
    return Walkers(*(x.reshape(N_FAMILIES, -1, x.shape[-1]) for x in drawn))


def _chains(driver: VMC_IRL) -> ReweightedChains:
    state = driver.state
    reader = RowReader(rows_of(driver.stepper.operator), amplitudes_of(state))
    chains = ReweightedChains(state, reader, SAMPLES_PER_PATH)
    chains.advance(may_draw=True)
    return chains
