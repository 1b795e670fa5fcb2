"""Lattice models and their rows, against NetKet's own matrices."""

import netket as nk
import numpy as np
import pytest
from lattice_cases import fock_matrix, lattice_of, lattice_operator, listed_states

from netket_irl.errors import TooLargeError, UnsupportedError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.hamiltonian.lattice import lattice_in
from netket_irl.hamiltonian.lattice_operator import LatticeHamiltonian
from netket_irl.montecarlo.rows import PaddedRows, rows_of

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING. Initializing")
RING = nk.graph.Chain(5)


def matrices_of(operator, x):
    """From its own rows and from its padded ones, on the configurations `x`."""
    place = {row.tobytes(): index for index, row in enumerate(x)}
    for source in rows_of(operator), PaddedRows(operator):
        links = source.rows(x)
        numbers = np.array([place[row.tobytes()] for row in links.configurations])
        assert sorted(numbers) == numbers[links.own].tolist() == list(range(len(x)))
        matrix = np.zeros((len(x),) * 2, links.element.dtype)
        np.add.at(matrix, (links.row, numbers[links.column]), links.element)
        yield matrix


@pytest.mark.parametrize(
    ("numbers", "phase"), [((2, 3), 0), ((2, 3), 0.3), ((2,), 0.3)]
)
def test_rows_and_padded_rows_are_jordan_and_wigners(numbers, phase):
    given = lattice_operator(RING, numbers, 4.0, 0.7, phase, field=0.2, constant=1.5)
    operator, x = LatticeHamiltonian(lattice_of(given)), listed_states(given.hilbert)
    assert operator.hilbert == given.hilbert
    assert operator.dtype == (complex if phase else float)
    at = x @ 2 ** np.arange(x.shape[1])[::-1]
    expected = fock_matrix(given).toarray()[np.ix_(at, at)]
    for found in matrices_of(operator, x):
        np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.slow
def test_rows_and_padded_rows_are_netkets():
    given = lattice_operator(RING, (2, 3), 4.0, 0.7, 0.3, field=0.2, constant=1.5)
    x, expected = np.asarray(given.hilbert.all_states()), given.to_dense()
    for found in matrices_of(LatticeHamiltonian(lattice_of(given)), x):
        np.testing.assert_allclose(found, expected, atol=1e-14)


def test_an_operator_and_its_integrals_give_the_same_matrices():
    bonds = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)
    repulsion, two_body = 4 * np.eye(5) + 0.7 * bonds, np.zeros((5,) * 4)
    np.einsum("ppqq->pq", two_body)[:] = repulsion
    given = lattice_operator(RING, (2, 3), 4.0, 0.7, constant=1.5)
    integrals = Integrals(-bonds, two_body, 1.5)
    for own in as_system(given).integrals, integrals:
        lattice = lattice_in(own, (2, 3), RING)
        np.testing.assert_array_equal(lattice.hopping, -bonds)
        np.testing.assert_array_equal(lattice.repulsion, repulsion)
        assert (lattice.constant, lattice.n_fermions) == (1.5, (2, 3))
        assert lattice.graph is RING
    two_body[0, 1, 1, 0] = two_body[1, 0, 0, 1] = 0.1
    assert lattice_in(Integrals(-bonds, two_body, 0)) is None


@pytest.mark.parametrize("term", ["0^ 1", "0^ 0 1^ 1", "0^ 5^ 1 6", "0^ 5"])
def test_any_other_term_makes_it_no_lattice_model(term):
    given = lattice_operator(RING, (2, 3), 4.0)
    other = nk.operator.FermionOperator2nd(given.hilbert, [term], [1e-6])
    with pytest.raises(UnsupportedError):
        as_system(given + other)


@pytest.mark.slow
def test_rows_on_144_sites_are_netkets_and_more_are_refused():
    given = lattice_operator(nk.graph.Square(12), (70, 61), 8.0, phase=0.1)
    rng = np.random.default_rng(0)
    x = np.hstack([rng.permutation(144) < k for k in (70, 61)]).astype(np.int8)[None]
    links, slopes = lattice_of(given).row_source.rows(x), rng.normal(size=288)
    targets, elements = given.to_numba_operator().get_conn(x[0])
    expected = elements @ np.exp((targets - x) @ slopes)
    assert links.local_energies(links.configurations @ slopes) == pytest.approx(
        expected
    )
    with pytest.raises(TooLargeError, match="144 sites"):
        lattice_of(lattice_operator(nk.graph.Chain(145), (3,)))
