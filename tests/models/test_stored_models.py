"""What release e348995 stored of each backflow, with the energies that it then had."""

from pathlib import Path

import netket as nk
import numpy as np
import pytest
from flax import serialization
from spinor_cases import lattice

import netket_irl as irl

FILES = Path(__file__).parents[1] / "data" / "checkpoints"
RING = nk.graph.Chain(7)
HUBBARD = lattice(RING, (2, 2))


def energy_of(model, variables):
    psi = np.exp(model.apply(variables, HUBBARD.hilbert.all_states()))
    return (np.vdot(psi, HUBBARD.to_sparse() @ psi) / np.vdot(psi, psi)).real


@pytest.mark.parametrize(
    ("name", "energy"), [("spinor", -3.89987320478367), ("product", -4.2863689016391)]
)
def test_the_same_call_builds_the_model_that_bare_parameters_fit(name, energy):
    if name == "spinor":
        model = irl.models.SpinorBackflow.for_problem(HUBBARD, RING, n_hidden=3)
    else:
        model = irl.models.FermionicBackflow.for_molecule(
            HUBBARD, 1200, n_determinants=2
        )
    data = (FILES / f"format-3-{name}.mpack").read_bytes()
    variables = serialization.msgpack_restore(data)
    assert energy_of(model, variables) == pytest.approx(energy, abs=1e-9)


def test_a_spinors_checkpoint_opens_whole_and_runs_on():
    path = FILES / "format-3-spinor.ckpt"
    result, exact = irl.load(path), -5.17708962002769
    assert result.energy == pytest.approx(-5.1766341073843805, abs=1e-12)
    state = result.state
    assert energy_of(state.model, state.variables) == pytest.approx(exact, abs=1e-9)
    later = irl.solve(HUBBARD, graph=RING, resume=path, steps=12)
    assert later.driver.step_count == 12
    assert energy_of(later.state.model, later.state.variables) < exact
