"""Several states from backflows, against PySCF and dense algebra."""

import warnings

import jax
import netket as nk
import numpy as np
import pytest
from pyscf import fci

import netket_irl as irl
from netket_irl.chemistry.problems import as_molecule
from netket_irl.engines.backflow.spin import warn_of_mixed_spins
from netket_irl.engines.backflow.starts import excited_entrants, first_variables
from netket_irl.engines.options import SolveOptions
from netket_irl.engines.trained import Trained
from netket_irl.errors import UnsupportedError
from netket_irl.hamiltonian.lattice import LatticeModel
from netket_irl.mean_fields import starts
from netket_irl.models.spinor.sites import SiteCouplings


def hubbard(graph, numbers, repulsion=4.0):
    space = nk.hilbert.SpinOrbitalFermions(
        graph.n_nodes, s=0.5, n_fermions_per_spin=numbers
    )
    return nk.operator.FermiHubbardJax(space, graph, t=1.0, U=repulsion)


def test_a_promoted_start_lies_one_gap_higher_if_nothing_interacts():
    hopping = -np.eye(5, k=1) - np.eye(5, k=-1)
    lowest = starts(LatticeModel(hopping, np.zeros((5, 5)), 0.0, (2, 2), None), (2, 2))[
        0
    ]
    gap = np.diff(np.linalg.eigvalsh(hopping))[1]
    assert lowest.promoted().energy - lowest.energy == pytest.approx(gap)


@pytest.mark.slow
def test_a_small_molecule_gets_its_levels_in_order_and_each_resumes(tmp_path):
    molecule = irl.Molecule("H 0 0 0; H 0 0 1.2; H 0 0 2.5; H 0 0 3.6")
    given = molecule.one_body, molecule.two_body, 4, (2, 2)
    exact = fci.direct_spin1.kernel(*given, nroots=2, ecore=molecule.constant)[0]
    path, wishes = tmp_path / "saved", {"model": "backflow"}
    irl.solve_states(molecule, 2, steps=2, checkpoint=path, **wishes)
    found = irl.solve_states(molecule, 2, steps=40, resume=path, checkpoint=path)
    np.testing.assert_allclose([x.energy for x in found], exact, atol=1e-7)
    assert found[1].s2 == pytest.approx(2, abs=1e-4) and found[1].converged
    last = irl.load(f"{path}.1")
    assert last.energy == found[1].energy and last.refined is None
    with pytest.raises(UnsupportedError, match="orthogonal_to"):
        irl.refine(last.state, last.molecule.hamiltonian)


@pytest.mark.slow
@pytest.mark.parametrize("parity, s2", [(1, 0), (-1, 2)])
def test_a_pure_spin_of_either_parity_is_not_called_a_mixture(parity, s2):
    local = irl.Molecule("H 0 0 0; H 0 0 1.2").with_orbitals("local")
    model = irl.models.FermionicBackflow.for_molecule(local, spin_parity=parity)
    state = nk.vqs.MCState(irl.sampler.MetropolisExcitation(local), model, seed=0)
    driver = irl.driver.VMC_IRL(local.hamiltonian, variational_state=state)
    driver.run(1, show_progress=False)
    assert irl.Result(driver).s2 == pytest.approx(s2, abs=1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_of_mixed_spins(Trained(driver))


@pytest.mark.slow
@pytest.mark.parametrize("side", [2, 3])
def test_the_tilted_start_has_odd_total_spins_only(side):
    graph = nk.graph.Grid([side, 2], pbc=False)
    operator = hubbard(graph, (side, side), 8.0)
    molecule = as_molecule(operator, graph)
    given = molecule, SiteCouplings.of(molecule), SolveOptions(), False
    model = next(x for x in excited_entrants(*given) if "tilted" in x.name).build()
    variables = jax.tree.map(np.zeros_like, first_variables(model, 0))
    psi = nk.vqs.FullSumState(operator.hilbert, model, variables=variables).to_array()
    vectors = np.linalg.eigh(operator.to_dense())[1]
    singlet, triplet = abs(np.asarray(psi) @ vectors[:, :2]) ** 2
    assert singlet < 1e-10 and triplet > 0.3


@pytest.mark.slow
def test_samples_give_the_spin_gap_of_a_ladder():
    ladder = nk.graph.Grid([4, 2], pbc=[True, False])
    operator = hubbard(ladder, (4, 4))
    exact = nk.exact.lanczos_ed(operator, k=2)
    ground, triplet = irl.solve_states(
        operator, 2, graph=ladder, model="backflow", steps=150
    )
    gap = triplet.energy - ground.energy
    assert gap == pytest.approx(exact[1] - exact[0], rel=0.1)
    assert triplet.s2 == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_a_pinned_momentum_gets_its_own_two_lowest_levels():
    ring = nk.graph.Chain(6)
    operator = hubbard(ring, (2, 1))
    k = 2 * np.pi / 6
    shifts = nk.symmetry.canonical_representation(
        operator.hilbert, ring.translation_group()
    )
    outside = np.eye(90) - shifts.projector(k=k).to_dense()
    exact = np.linalg.eigvalsh(operator.to_dense() + 100 * outside)[:2]
    found = irl.solve_states(operator, 2, graph=ring, momentum=k, steps=60)
    np.testing.assert_allclose([x.energy for x in found], exact, atol=1e-3)
