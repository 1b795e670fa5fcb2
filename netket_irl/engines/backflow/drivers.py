"""A backflow's state and driver, and the marks of a set-up that is not finished."""

from typing import Any

import netket as nk

from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.driver.outcome import Outcome
from netket_irl.engines.backflow.training import first_samples
from netket_irl.engines.base import Job
from netket_irl.models import SpinorBackflow
from netket_irl.montecarlo import devices
from netket_irl.sampler import MetropolisExcitation, MetropolisSwap

# Samples of each chain that take it from a random determinant to the state's own.
BURN_IN = 8
# They end the reason in a checkpoint that was saved before these were finished.
RACING, PROJECTING = "; stopped in the race of starts", "; stopped while projecting"


def cold_state(
    molecule: Molecule, model: Any, seed: int, variables: Any
) -> nk.vqs.MCState:
    """Its chains are on random determinants."""
    is_spinor = isinstance(model, SpinorBackflow)
    n_chains = None if devices.on_cpu() else first_samples()
    kind = MetropolisSwap if is_spinor else MetropolisExcitation
    return nk.vqs.MCState(
        kind(molecule, n_chains=n_chains),
        model,
        n_samples=first_samples(),
        n_discard_per_chain=0,
        variables=variables,
        seed=seed,
        sampler_seed=seed,
    )


def burnt_in(state: nk.vqs.MCState) -> nk.vqs.MCState:
    """The same state, once its chains have reached it."""
    state.sample(n_discard_per_chain=BURN_IN)
    return state


def driver_for(molecule: Molecule, state: Any, job: Job) -> VMC_IRL:
    """It keeps the state above the job's lower ones."""
    job.options.limit_chunks(state)
    return VMC_IRL(
        molecule.hamiltonian,
        variational_state=state,
        orthogonal_to=job.lower,
        adaptive_samples=False,
    )


def new_driver(molecule: Molecule, model: Any, variables: Any, job: Job) -> VMC_IRL:
    """With new chains, ready for a step."""
    state = cold_state(molecule, model, job.options.seed, variables)
    driver = driver_for(molecule, state, job)
    burnt_in(state)
    return driver


def unmarked(outcome: Outcome, mark: str) -> bool:
    """Take a mark off the reason, and say whether it was there."""
    reason = outcome.model_reason
    outcome.model_reason = reason and reason.removesuffix(mark)
    return outcome.model_reason != reason
