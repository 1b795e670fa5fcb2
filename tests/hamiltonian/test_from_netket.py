"""NetKet's fermion operators as systems, against NetKet's own matrices."""

import netket as nk
import numpy as np
import pytest
from netket.experimental.operator import (
    ParticleNumberAndSpinConservingFermioperator2nd as SpinConserving,
)
from netket.experimental.operator import (
    ParticleNumberConservingFermioperator2nd as Conserving,
)
from netket.operator.fermion import create, destroy, number
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump

import netket_irl as irl
from netket_irl.chemistry.problems import as_molecule
from netket_irl.errors import InputError, IRLWarning, TooLargeError, UnsupportedError
from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.workflows.compare import reference_energies

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING. Initializing")
SPACE = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 1))
SPINS = (-1, 1)
BONDS = ((0, 1), (1, 2), (2, 3), (3, 0))


def hop(i, j, spin, other=None):
    return create(SPACE, i, spin) @ destroy(SPACE, j, other or spin)


def density(i):
    return number(SPACE, i, 1) + number(SPACE, i, -1)


def spin_z(i):
    return 0.5 * (number(SPACE, i, 1) - number(SPACE, i, -1))


def hubbard():
    hopping = sum(hop(i, j, s) + hop(j, i, s) for i, j in BONDS for s in SPINS)
    pairs = sum(number(SPACE, i, 1) @ number(SPACE, i, -1) for i in range(4))
    return 4.0 * pairs - hopping


def exchange(i, j):
    flips = sum(hop(i, i, s, -s) @ hop(j, j, -s, s) for s in SPINS)
    return spin_z(i) @ spin_z(j) + 0.5 * flips


def pair_hopping(i, j):
    return hop(i, j, 1) @ hop(i, j, -1) + hop(j, i, 1) @ hop(j, i, -1)


def extended():
    holes = sum(destroy(SPACE, 2, s) @ create(SPACE, 2, s) for s in SPINS)
    others = density(0) @ density(2) + density(1) @ density(1) + 0.3 * holes
    return hubbard() + 0.7 * others + 0.4 * exchange(0, 1) + 0.9 * pair_hopping(1, 3)


def ready_made():
    return nk.operator.FermiHubbardJax(SPACE, nk.graph.Chain(4), U=4.0)


def conserving(kind):
    return kind.from_fermionoperator2nd(extended().reduce())


def with_adjoint():
    forward = sum(hop(i, j, s) for i, j in BONDS for s in SPINS)
    return nk.operator.SumOperator(forward, forward.H)


@pytest.mark.parametrize(
    "build",
    [
        lambda: (1 + 0j) * extended().to_numba_operator() + 1.5,
        # NetKet compiles for many seconds to build these.
        pytest.param(lambda: conserving(SpinConserving), marks=pytest.mark.slow),
        pytest.param(lambda: conserving(Conserving), marks=pytest.mark.slow),
        pytest.param(
            lambda: 0.5 * ready_made() + exchange(0, 2), marks=pytest.mark.slow
        ),
    ],
)
def test_matrix_elements_are_netkets(build):
    operator = build()
    found = as_molecule(operator).hamiltonian.to_dense()
    np.testing.assert_allclose(found, operator.to_dense(), atol=1e-13)


def test_a_lazy_product_and_adjoint_are_read():
    lazy = nk.operator.ProductOperator(density(0), density(1), coefficient=2.0)
    two_body = as_system(lazy).integrals.two_body
    assert two_body[0, 0, 1, 1] == two_body[1, 1, 0, 0] == abs(two_body).sum() / 2 == 2
    np.testing.assert_array_equal(
        as_system(with_adjoint()).integrals.one_body,
        -as_system(hubbard()).integrals.one_body,
    )


def test_a_hubbard_operator_has_the_integrals_of_its_fcidump(tmp_path):
    h, g = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0), np.zeros((4,) * 4)
    np.einsum("iiii->i", g)[:] = 4
    fcidump.from_integrals(str(tmp_path / "ring"), h, g, 4, 3, ms=1)
    for molecule in (
        as_molecule(hubbard()),
        as_molecule(3.0 * ready_made() + -2.0 * ready_made()),
        irl.Molecule.from_fcidump(tmp_path / "ring"),
        irl.Molecule.from_integrals(h, g, (2, 1)),
    ):
        np.testing.assert_array_equal(molecule.one_body, h)
        np.testing.assert_array_equal(molecule.two_body, g)
        assert (molecule.constant, molecule.n_electrons) == (0, (2, 1))
    assert as_system(hubbard()).unit == ""


def test_a_molecule_keeps_its_system_and_a_multiple_its_integrals():
    molecule = irl.Molecule.builtin("LiH", total_spin=0)
    system = as_system(molecule)
    assert system is as_system(molecule.hamiltonian) is as_system(system)
    assert (system.total_spin, system.unit) == (0, " Ha")
    twice = as_molecule(2.0 * molecule.hamiltonian)
    np.testing.assert_allclose(twice.two_body, 2 * molecule.two_body, atol=1e-14)
    assert twice.constant == pytest.approx(2 * molecule.constant)


def on(size, term="0^ 0", **options):
    space = nk.hilbert.SpinOrbitalFermions(size, **options)
    return nk.operator.FermionOperator2nd(space, [term])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: nk.operator.spin.sigmax(nk.hilbert.Spin(0.5, 2), 0), "Spin"),
        (lambda: nk.operator.boson.number(nk.hilbert.Fock(2, 2), 0), "Fock"),
        (lambda: on(4, s=1.5, n_fermions=2), "s=1/2"),
        (lambda: on(4, s=0.5, n_fermions=2), "n_fermions_per_spin"),
        (lambda: on(145, s=0.5, n_fermions_per_spin=(1, 1)), "144 sites"),
        (lambda: on(65, "0^ 0 1^ 1", s=0.5, n_fermions_per_spin=(1, 1)), "64 sites"),
        (lambda: on(4), "n_fermions"),
        (lambda: 1j * (hop(0, 1, 1) - hop(1, 0, 1)) @ density(2), "complex"),
        (lambda: hubbard() + spin_z(0) @ spin_z(1), "Zeeman"),
        (lambda: hop(0, 0, 1, -1) + hop(0, 0, -1, 1), "Zeeman"),
        (lambda: density(0) @ density(1) @ density(2), "two bodies"),
        (lambda: create(SPACE, 0, 1) + destroy(SPACE, 0, 1), "number of fermions"),
        (lambda: nk.operator.LocalOperator(SPACE, np.eye(2), [0]), "LocalOperator"),
    ],
)
def test_other_operators_are_pointed_to_the_driver(build, cause):
    with pytest.raises(UnsupportedError, match=f"{cause}.*VMC_IRL") as caught:
        as_system(build())
    assert isinstance(caught.value, TooLargeError) == ("144" in cause)


def test_nothing_is_dropped_unsaid():
    with pytest.raises(UnsupportedError, match="not Hermitian"):
        as_system(hop(0, 1, 1) + hop(0, 1, -1))
    with pytest.warns(IRLWarning, match="Zeeman.*dropped"):
        as_system(hubbard() + 1e-7 * spin_z(0))


def test_pyscf_objects_and_names_are_problems():
    mol = gto.M(atom="H 0 0 0; H 0 0 1", basis="6-31g", verbose=0)
    solved = scf.RHF(mol).run()
    for source, size in (mol, 4), (solved, 4), (mcscf.CASCI(solved, 2, 2), 2):
        molecule = as_molecule(source)
        assert molecule.n_orbitals == size
        assert molecule.hf_energy == pytest.approx(solved.e_tot)
    assert as_molecule("lih").n_electrons == (2, 2)
    for other in (None, 3, np.eye(2), "water.xyz", SPACE, irl.Molecule):
        with pytest.raises(InputError, match="Molecule"):
            as_molecule(other)


def test_exchange_and_pair_hopping_reach_the_comparison():
    operator = extended().to_numba_operator()
    found = reference_energies(as_molecule(operator))
    assert found["fci"] == pytest.approx(np.linalg.eigvalsh(operator.to_dense())[0])
    with pytest.raises(UnsupportedError, match="Keep the sites"):
        as_molecule(operator).with_orbitals("natural")


def test_an_operator_is_solved_as_its_integrals_are():
    molecule = as_molecule(hubbard())
    h, g = np.array(molecule.one_body), np.array(molecule.two_body)
    expected = fci.direct_spin1.kernel(h, g, 4, (2, 1))[0]
    for problem in hubbard(), irl.Molecule.from_integrals(h, g, 3):
        assert irl.solve(problem).energy == pytest.approx(expected, abs=1e-9)
