"""Transition matrices, the CI array, and networks in rotated orbitals."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci
from references import SKEW_H4, Exact

import netket_irl as irl
from netket_irl.errors import InputError, TooLargeError
from netket_irl.fock import ci_array, density, determinants
from netket_irl.hamiltonian.system import symmetrised

pytestmark = pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")

SPACE = 4, (2, 1)
CLOSE = {"rtol": 0, "atol": 1e-6}


def rotated(molecule, seed):
    system = molecule._system
    u = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    two = np.einsum("pqrs,pi,qj,rk,sl->ijkl", molecule.two_body, u, u, u, u)
    integrals = symmetrised(u.T @ molecule.one_body @ u, two, molecule.constant)
    positions = u.T @ system.origin["dipole_integrals"] @ u
    origin = system.origin | {"caller_rotation": u, "dipole_integrals": positions}
    return irl.Molecule._of(replace(system, integrals=integrals, origin=origin))


@pytest.fixture(scope="module")
def molecule():
    return irl.Molecule(SKEW_H4, charge=1, spin=1)


@pytest.fixture(scope="module")
def solved(molecule):
    molecules = molecule, rotated(molecule, 1), rotated(molecule, 2)
    return [irl.solve_states(each, 2) for each in molecules]


@pytest.mark.parametrize("first, second", [(0, 0), (1, 1), (0, 1), (1, 2)])
def test_everything_comes_back_in_the_callers_orbitals(molecule, solved, first, second):
    bra, ket = solved[first][0], solved[second][1]
    exact = np.linalg.eigh(Exact(molecule).dense())[1].T
    left, right = (x * np.sign(x @ y.ravel()) for x, y in zip(exact, (bra, ket)))
    np.testing.assert_allclose([bra.ravel(), ket.ravel()], [left, right], **CLOSE)
    one, two = fci.direct_spin1.trans_rdm12(left, right, *SPACE)
    np.testing.assert_allclose(bra.transition_rdm1(ket), one.T, **CLOSE)
    np.testing.assert_allclose(bra.transition_rdm2(ket), two, **CLOSE)
    positions = molecule._system.origin["dipole_integrals"]
    moment = -2.541746473 * np.einsum("xpq,pq->x", positions, one)
    np.testing.assert_allclose(bra.transition_dipole(ket), moment, **CLOSE)
    one, two = fci.direct_spin1.make_rdm12s(right, *SPACE)
    np.testing.assert_allclose(ket.rdm1(by_spin=True), one, **CLOSE)
    np.testing.assert_allclose(ket.rdm2(by_spin=True), two, **CLOSE)
    np.testing.assert_allclose(ket.rdm2(), solved[0][1].rdm2(), **CLOSE)
    np.testing.assert_allclose(ket.dipole(), solved[0][1].dipole(), **CLOSE)


def test_a_transition_between_two_molecules_is_refused(solved):
    moved = irl.Molecule(SKEW_H4.replace("1.4", "1.5"), charge=1, spin=1)
    for other, words in ((moved, "geometries"), (irl.Molecule(SKEW_H4), "electrons")):
        with pytest.raises(InputError, match=words):
            solved[0][0].oscillator_strength(irl.solve(other, steps=0))


def test_properties_follow_the_parameters_and_not_the_callers_edits(molecule, solved):
    result = irl.solve(molecule, steps=0)
    untrained, parameters = result.rdm1(), result.state.parameters
    vector = np.array(result)
    result.rdm1(by_spin=True)[:] = 0
    np.testing.assert_array_equal(result.rdm1(), untrained)
    result.driver.run(2, show_progress=False)
    np.testing.assert_allclose(result.rdm1(), solved[0][0].rdm1(), **CLOSE)
    assert abs(np.vdot(result, solved[0][0])) == pytest.approx(1)
    result.state.parameters = parameters
    np.testing.assert_allclose(result.rdm1(), untrained, **CLOSE)
    np.testing.assert_allclose(result, vector, **CLOSE)


def test_an_array_too_large_is_refused_before_it_is_built():
    with pytest.raises(TooLargeError, match="density matrices"):
        ci_array.tabulated(None, 30, (15, 15))


@pytest.mark.parametrize("numbers", [(3, 2), (2, 0), (5, 1)])
def test_transition_matrices_of_a_sparse_set_among_many_orbitals(numbers):
    random, n, places = np.random.default_rng(0), 32, [0, 7, 8, 30, 31]
    shape = ci_array.shape_of(5, numbers)
    used = np.flatnonzero(random.random(shape) < 0.7)
    bra, ket = np.zeros((2, shape[0] * shape[1]))
    bra[used], ket[used] = random.normal(size=(2, len(used)))
    outcomes = np.zeros((len(used), n), np.int8)
    outcomes[:, places] = determinants.to_outcomes(
        ci_array.keys_at(used, 5, numbers), 5
    )
    arguments = determinants.from_outcomes(outcomes), ket[used], n, bra[used]
    one, (aa, ab, _, bb) = fci.direct_spin1.trans_rdm12s(bra, ket, 5, numbers)
    found = density.one_body_density(*arguments)[np.ix_(range(2), places, places)]
    np.testing.assert_allclose(found, np.swapaxes(one, 1, 2), atol=1e-12)
    found = density.two_body_density_by_spin(*arguments)
    np.testing.assert_allclose(
        found[np.ix_(range(3), *[places] * 4)], [aa, ab, bb], atol=1e-12
    )
