"""The backflow: its formula and its start."""

import jax
import netket as nk
import numpy as np
import pytest
from backflow_cases import energy_of, hydrogens, shaken, state_of, vector_of
from pyscf import fci, gto, scf
from references import chain, configurations

import netket_irl as irl
from netket_irl import archive
from netket_irl.errors import InputError, TooLargeError, UnsupportedError
from netket_irl.models import FermionicBackflow


def space(n, numbers):
    return nk.hilbert.SpinOrbitalFermions(n, s=0.5, n_fermions_per_spin=numbers)


@pytest.mark.parametrize(
    ("n", "numbers", "n_determinants", "parity"),
    [(6, (3, 3), 2, -1), (7, (5, 2), 1, 0), (3, (3, 0), 1, 0)],
)
def test_the_amplitudes_have_the_spin_parity(n, numbers, n_determinants, parity):
    model = FermionicBackflow(space(n, numbers), 7, n_determinants, parity)
    x = configurations(n, numbers)
    parameters = shaken(model.init(jax.random.key(0), x[:1])["params"])
    psi = np.exp(model.apply({"params": parameters}, x))
    assert np.isfinite(psi).all() and abs(psi).max() > 0
    if parity:
        square = psi.reshape(int(len(x) ** 0.5), -1)
        np.testing.assert_allclose(square, parity * square.T, atol=1e-12)


@pytest.mark.parametrize(("n", "spin"), [(6, 0), (5, 1)])
def test_the_start_is_the_unrestricted_field_where_that_is_lower(n, spin):
    atoms = gto.M(atom=chain(n, 1.8), basis="sto-3g", spin=spin, verbose=0)
    up = np.arange(n) % 2 == 0
    field = scf.UHF(atoms).run(np.array([np.diag(up), np.diag(~up)], float))
    assert field.e_tot < scf.RHF(atoms).kernel() - 0.05
    molecule = hydrogens(n, 1.8, spin)
    model = FermionicBackflow.for_molecule(molecule, spin_parity=0)
    energy = energy_of(state_of(molecule, model), molecule)
    assert energy == pytest.approx(field.e_tot, abs=5e-3)


def test_the_projection_leaves_no_odd_spin():
    molecule = hydrogens(2, 2.0)
    vector = vector_of(state_of(molecule), molecule)
    assert fci.spin_square(vector, 2, (1, 1))[0] == pytest.approx(0, abs=1e-12)


def test_a_triplet_is_not_projected_out():
    oxygen = irl.Molecule("O 0 0 0; O 0 0 1.21", spin=0, frozen_core=True)
    assert FermionicBackflow.for_molecule(oxygen).spin_parity == 0


def test_n_parameters_is_an_upper_bound_that_is_used():
    molecule = hydrogens(6)
    model = FermionicBackflow.for_molecule(molecule, 1500)
    assert state_of(molecule, model).n_parameters == model.n_parameters <= 1500
    assert model.clone(n_hidden=model.n_hidden + 1).n_parameters > 1500
    with pytest.raises(InputError, match="needs n_parameters >= "):
        FermionicBackflow.for_molecule(molecule, 100)


def test_the_model_survives_a_file():
    model = FermionicBackflow.for_molecule(hydrogens(6), 1500, n_determinants=2)
    stored = archive.unpack(archive.pack(model.to_dict()))
    assert FermionicBackflow.from_dict(model.hilbert, stored) == model


@pytest.mark.parametrize("size", [10**12, 10**30])
def test_an_oversized_model_is_refused_before_it_takes_memory(size):
    molecule = hydrogens(4)
    with pytest.raises(TooLargeError, match="Lower n_parameters"):
        FermionicBackflow.for_molecule(molecule, size)
    with pytest.raises(TooLargeError, match="n_determinants"):
        FermionicBackflow.for_molecule(molecule, n_determinants=size)
    with pytest.raises(TooLargeError, match="n_hidden"):
        state_of(molecule, FermionicBackflow(molecule.hilbert, size))


def test_bad_input_is_refused():
    with pytest.raises(UnsupportedError, match="n_fermions_per_spin"):
        FermionicBackflow(nk.hilbert.Spin(0.5, 4))
    with pytest.raises(InputError, match="spin_parity"):
        FermionicBackflow(space(4, (2, 1)), spin_parity=1)
    with pytest.raises(InputError, match="n_hidden"):
        FermionicBackflow(space(4, (2, 1)), 0)
    with pytest.raises(InputError, match="orbitals must be"):
        FermionicBackflow(space(4, (2, 1)), orbitals=np.eye(4))
    with pytest.raises(InputError, match="Give a Molecule"):
        FermionicBackflow.for_molecule(space(4, (2, 1)))
    with pytest.raises(UnsupportedError, match="pinned"):
        FermionicBackflow.for_molecule(irl.Molecule(chain(2, 1.0), total_spin=0))
