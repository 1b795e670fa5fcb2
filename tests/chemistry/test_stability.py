import numpy as np
import pytest
from pyscf import gto, scf
from references import chain

import netket_irl as irl
from netket_irl.chemistry import mean_field, stability
from netket_irl.chemistry.active_space import choose_window
from netket_irl.errors import IRLWarning, SCFError

BROKEN_WATER = "O 0 0 0; H 0 4 3; H 0 -4 3"


def first_solution(geometry, basis="sto-3g", spin=0):
    return mean_field.hartree_fock(gto.M(atom=geometry, basis=basis, spin=spin))


@pytest.mark.parametrize(
    "geometry, basis, options",
    [
        ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "6-31g", {"active_space": (4, 4)}),
        ("O 0 0 0; H 0 0 0.97", "6-31g", {"spin": 1, "frozen_core": True}),
        ("N 0 0 0; N 0 0 2.25", "sto-3g", {}),
        ("N 0 0 0; N 0 0 2.2", "6-31g", {"active_space": (6, 6)}),
        ("C 0 0 0; C 0 0 2.0", "6-31g", {"frozen_core": True}),
    ],
)
@pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")
def test_orbitals_are_untouched_unless_an_instability_matters(geometry, basis, options):
    molecule = irl.Molecule(geometry, basis, **options)
    first = first_solution(geometry, basis, options.get("spin", 0))
    np.testing.assert_array_equal(molecule.orbitals, first.coefficients)
    assert molecule.point_group == first.group != "C1"


@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
@pytest.mark.parametrize(
    "geometry, basis, spin, active, group, highest",
    [
        ("Cr 0 0 0; Cr 0 0 1.68", "sto-3g", 0, (12, 12), "D2h", -2064.041),
        ("Cr 0 0 0; Cr 0 0 1.68; He 0 5e-4 9", "sto-3g", 0, (12, 12), "C2v", -2066.848),
        # PySCF's own stability analysis and second-order solver end on -1336.946257.
        pytest.param(
            *("Fe 0 0 0; O 0 0 1.62", "6-31g", 4, (8, 7), "C2v", -1336.946257),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_saddle_is_followed_down_with_its_group(
    geometry, basis, spin, active, group, highest
):
    first = first_solution(geometry, basis, spin)
    mol = first.mean_field.mol
    window = choose_window(mol.nao, mol.nelec, 0, active)
    found = stability.stabilised(first, window, window)
    solver = scf.RHF(gto.M(atom=geometry, basis=basis, spin=spin, verbose=0))
    solution = found.coefficients, mean_field.filling_of(mol.nelec, mol.nao)
    energy = solver.energy_tot(solver.make_rdm1(*solution))
    assert found.mean_field.e_tot == pytest.approx(energy, abs=1e-8)
    assert np.linalg.norm(solver.get_grad(*solution)) < 1e-4
    assert energy < highest and found.group == group


@pytest.mark.parametrize(
    "geometry, spin, n_falling",
    [
        ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", 0, 0),
        ("O 0 0 0; H 0 0 0.97", 1, 0),
        ("N 0 0 0; N 0 0 2.2", 0, 3),
    ],
)
def test_integrals_that_are_not_stored_show_the_same_instabilities(
    geometry, spin, n_falling
):
    orbitals = first_solution(geometry, "6-31g", spin)
    stored = stability._falling_modes(orbitals, keep_symmetry=False)
    orbitals.mean_field.set(_eri=None, max_memory=0)
    fitted = stability._falling_modes(orbitals, keep_symmetry=False)
    assert len(stored) == len(fitted) == n_falling
    for mode in fitted:
        turned = stability._downhill(orbitals, mode)
        assert stability._energy(orbitals, turned) < orbitals.mean_field.e_tot - 1e-3


def test_a_saddle_that_is_kept_is_announced():
    with pytest.warns(IRLWarning, match="unstable.*no exact energy"):
        kept = irl.Molecule(BROKEN_WATER)
    np.testing.assert_array_equal(kept.orbitals, first_solution(BROKEN_WATER)[1])


def test_a_saddle_that_the_active_space_depends_on_is_refused():
    with pytest.raises(SCFError, match="unstable.*with active_space"):
        irl.Molecule("N 0 0 0; N 0 0 2.2", active_space=(4, 4))


@pytest.mark.parametrize(
    "geometry, options",
    [
        ("N 0 0 0; N 0 0 5", {"frozen_core": True}),
        ("N 0 0 0; N 0 0 8", {}),
        (chain(2, 10), {}),
        (chain(3, 6), {"spin": 1}),
    ],
)
def test_no_spin_or_irrep_is_claimed_at_dissociation(geometry, options, recwarn):
    irl.Molecule(geometry, **options)._problem_for(0)
    assert not [x for x in recwarn if "The lowest state is" in str(x.message)]


def test_a_true_triplet_is_still_announced(recwarn):
    irl.Molecule("O 0 0 0; O 0 0 1.2")._problem_for(0)
    said = " ".join(str(x.message) for x in recwarn)
    assert "is a triplet" in said and "in irrep B1g" in said
