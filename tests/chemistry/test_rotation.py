import numpy as np
import openfermion
import pytest
import scipy.linalg
from pyscf import ao2mo, fci, gto, lo
from pyscf.tools import fcidump
from references import Exact, chain

import netket_irl as irl
from netket_irl.chemistry.rotation import natural_rotation, rotated
from netket_irl.errors import InputError

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


def exact_density(molecule):
    exact = Exact(molecule)
    return fci.direct_spin1.make_rdm1(exact.ground()[1], *exact.space)


@pytest.mark.parametrize("kind", ["natural", "local"])
@pytest.mark.parametrize("core", [0, 1])
def test_new_orbitals_give_the_integrals_and_keep_the_energy(kind, core):
    before = irl.Molecule(WATER, frozen_core=core, total_spin=0)
    kept = before.orbitals.copy()
    after = before.with_orbitals(kind)
    mol, active = gto.M(atom=WATER), after.orbitals[:, core:]
    expected = ao2mo.restore(1, ao2mo.full(mol, active), 7 - core)
    np.testing.assert_allclose(after.two_body, expected, atol=1e-12)
    np.testing.assert_allclose(
        after._system.origin["dipole_integrals"],
        active.T @ mol.intor("int1e_r") @ active,
        atol=1e-12,
    )
    np.testing.assert_array_equal(before.orbitals, kept)
    assert Exact(after).ground()[0] == pytest.approx(Exact(before).ground()[0], 1e-12)
    assert (after.hf_energy, after._system.total_spin) == (before.hf_energy, 0)
    assert after.point_group == {"natural": "C2v", "local": None}[kind]


def test_natural_orbitals_diagonalise_the_density_and_keep_exact_zeros():
    before = irl.Molecule(WATER)
    after = before.with_orbitals("natural")
    occupations = np.linalg.eigvalsh(exact_density(before))[::-1]
    np.testing.assert_allclose(exact_density(after), np.diag(occupations), atol=1e-4)
    assert np.count_nonzero(after.two_body) == np.count_nonzero(before.two_body)


def test_natural_orbitals_do_not_depend_on_earlier_searches():
    fresh, used = (irl.Molecule(chain(4, 1.2), "6-31g") for _ in range(2))
    used._system.problem.lowest_states(3)
    np.testing.assert_array_equal(
        fresh.with_orbitals("natural").orbitals, used.with_orbitals("natural").orbitals
    )


def test_several_states_share_their_natural_orbitals():
    molecule = irl.Molecule(chain(2, 0.9), "6-31g")
    exact = Exact(molecule)
    states = np.linalg.eigh(exact.dense())[1].T[:3].copy()
    density = sum(fci.direct_spin1.make_rdm1(x, *exact.space) for x in states) / 3
    rotation, _ = natural_rotation(molecule._system, 3)
    expected = np.diag(np.linalg.eigvalsh(density)[::-1])
    np.testing.assert_allclose(rotation.T @ density @ rotation, expected, atol=1e-4)


def test_empty_orbitals_stay_as_they_were():
    atom = irl.Molecule("H", "cc-pvtz", spin=1)
    overlaps = np.linalg.solve(atom.orbitals, atom.with_orbitals("natural").orbitals)
    np.testing.assert_allclose(overlaps.max(axis=0), 1, atol=1e-6)


def test_a_pinned_irrep_is_kept_by_natural_orbitals_and_refused_by_local_ones():
    pinned = irl.Molecule(WATER, irrep="B1")
    levels = [
        molecule._system.problem.lowest_states(1)[0].estimate
        for molecule in (pinned, pinned.with_orbitals("natural"))
    ]
    assert levels[0] == pytest.approx(levels[1], abs=1e-6)
    assert levels[1] > Exact(pinned).ground()[0] + 0.1
    with pytest.raises(InputError, match="pinned irrep"):
        pinned.with_orbitals("local")
    with pytest.raises(InputError, match="'natural' or 'local'"):
        pinned.with_orbitals("boys")
    with pytest.raises(InputError, match="orthogonal"):
        rotated(pinned._system, 2 * np.eye(7), ())


def test_a_hydrogen_chain_gets_lowdins_orbitals_from_end_to_end():
    places = [0, 3, 1, 5, 2, 4]
    geometry = [("H", (0.6 * x, 0.8 * x, 0)) for x in places]
    overlap = gto.M(atom=geometry, basis="sto-6g").intor("int1e_ovlp")
    lowdin = np.linalg.inv(scipy.linalg.sqrtm(overlap))[:, np.argsort(places)]
    local = irl.Molecule(geometry, "sto-6g").with_orbitals("local")
    np.testing.assert_allclose(local.orbitals, lowdin, atol=1e-10)


def test_a_files_orbitals_are_as_local_as_pyscfs_and_in_order(tmp_path):
    solved = gto.M(atom=chain(6, 1.4), verbose=0).RHF().run()
    fcidump.from_scf(solved, str(tmp_path / "dump"))
    local = irl.Molecule.from_fcidump(tmp_path / "dump").with_orbitals("local")
    theirs = lo.ER(solved.mol, lo.orth_ao(solved.mol, "lowdin"))
    theirs.kernel()
    assert np.einsum("pppp", local.two_body) > theirs.cost_function() - 1e-6
    assert (np.diff(np.einsum("qq->q", local.two_body[0, 0])) < 0).all()
    assert local.orbitals is None


@pytest.mark.parametrize("repulsion", [4.0, -4.0])
def test_a_lattice_finds_its_sites_again(repulsion):
    operator = openfermion.get_interaction_operator(
        openfermion.fermi_hubbard(4, 1, 1.0, repulsion, periodic=False)
    )
    sites = irl.Molecule.from_openfermion(operator, n_electrons=4)
    again = sites.with_orbitals("natural").with_orbitals("local")
    np.testing.assert_allclose(abs(again.one_body), abs(sites.one_body), atol=1e-5)
