"""Lattices as systems: without dense integrals, with a graph, and in a file."""

import netket as nk
import numpy as np
import pytest
from lattice_cases import fock_matrix, lattice_operator, listed_states

import netket_irl as irl
from netket_irl import archive
from netket_irl.chemistry.molecule import system_of
from netket_irl.chemistry.problems import as_molecule
from netket_irl.engines import pilot
from netket_irl.engines.options import SolveOptions
from netket_irl.errors import CheckpointError, InputError, UnsupportedError
from netket_irl.hamiltonian.system import System, symmetrised
from netket_irl.refinement.v_score import mean_level

RING = nk.graph.Chain(4)
BEYOND = {
    "spinless": (RING, (2,), 0, 1.0),
    "complex": (RING, (2, 1), 4.0, 0, 0.3),
    "more than 64": (nk.graph.Square(12), (72, 72), 8.0),
}


def reopened(system):
    return System.from_dict(archive.unpack(archive.pack(system.to_dict())))


@pytest.mark.parametrize("kind", BEYOND)
def test_what_has_no_dense_integrals_is_stored_and_left_to_the_backflow(kind):
    operator = lattice_operator(*BEYOND[kind])
    molecule = as_molecule(operator, BEYOND[kind][0])
    ours, theirs = system_of(molecule).lattice, reopened(system_of(molecule)).lattice
    np.testing.assert_array_equal(ours.hopping, theirs.hopping)
    np.testing.assert_array_equal(ours.repulsion, theirs.repulsion)
    assert theirs.n_fermions == BEYOND[kind][1] and ours.graph is BEYOND[kind][0]
    assert molecule.hilbert == molecule.hamiltonian.hilbert == operator.hilbert
    assert pilot.choose(molecule, 1, SolveOptions()).model == "backflow"
    for use in (
        lambda: irl.solve(molecule, model="arnn"),
        lambda: irl.solve_states(molecule, 2, model="arnn"),
        lambda: irl.models.FermionicARNN.for_molecule(molecule),
        lambda: molecule.with_orbitals("local"),
        lambda: molecule.two_body,
    ):
        with pytest.raises(UnsupportedError, match=f"dense integrals.*{kind}"):
            use()


@pytest.mark.parametrize(
    "wishes", [{}, {"max_time": 600}, {"accuracy": 0.1, "steps": 3}]
)
def test_a_large_lattice_reaches_the_backflow_without_dense_integrals(wishes):
    molecule = as_molecule(lattice_operator(nk.graph.Square(8), (32, 32), 8.0))
    choice = pilot.choose(molecule, 1, SolveOptions(**wishes))
    assert choice.model == "backflow" and mean_level(molecule.hamiltonian) == 128
    assert "two_body" not in vars(choice.system.integrals)


@pytest.mark.parametrize("numbers", [(2,), (2, 1)])
def test_the_mean_level_is_the_traces(numbers):
    operator = lattice_operator(RING, numbers, 4.0, 0.7, 0.3, field=0.2, constant=1.0)
    x = listed_states(operator.hilbert)
    levels = fock_matrix(operator).diagonal()[x @ 2 ** np.arange(x.shape[1])[::-1]]
    assert mean_level(as_molecule(operator).hamiltonian) == pytest.approx(levels.mean())


@pytest.mark.parametrize(
    "graph",
    [
        nk.graph.Grid([4, 3], pbc=[True, False], color_edges=True),
        nk.graph.Honeycomb([3, 3], max_neighbor_order=2),
        nk.graph.Graph([(0, 2), (2, 1)], 4),
    ],
)
def test_a_graph_comes_back_whole(graph):
    found = reopened(system_of(as_molecule(lattice_operator(graph, (1,)), graph))).graph
    assert type(found) is type(graph) and found.n_nodes == graph.n_nodes
    assert found.edges(return_color=True) == graph.edges(return_color=True)
    if isinstance(graph, nk.graph.Lattice):
        np.testing.assert_array_equal(found.positions, graph.positions)
        np.testing.assert_array_equal(found.space_group(), graph.space_group())


def test_a_graph_must_fit():
    square = lattice_operator(nk.graph.Square(4), (2, 2), 4.0)
    for graph in (
        nk.graph.Square(4, pbc=False),
        nk.graph.Square(4, max_neighbor_order=2),
    ):
        assert system_of(as_molecule(square, graph)).lattice.graph is graph
    for problem, graph, words in [
        (square, nk.graph.Square(3), "9 nodes"),
        (square, nk.graph.Chain(16), "does not fit"),
        (square, [(0, 1)], "one of NetKet's"),
        ("H2", nk.graph.Chain(2, pbc=False), "mean field"),
    ]:
        with pytest.raises(InputError, match=words):
            irl.solve(problem, graph=graph)


def test_max_time_alone_solves_a_small_lattice_and_resumes_with_its_graph(tmp_path):
    operator, path = lattice_operator(RING, (1, 1), 4.0), tmp_path / "saved"
    at = listed_states(operator.hilbert) @ 2 ** np.arange(8)[::-1]
    exact = np.linalg.eigvalsh(fock_matrix(operator).toarray()[np.ix_(at, at)])[0]
    result = irl.solve(operator, graph=RING, max_time=600, checkpoint=path)
    assert (result.model, result.accuracy) == ("arnn", 1e-6)
    assert result.energy == pytest.approx(exact, abs=1e-6)
    assert len(irl.solve(operator, resume=path).structure_factor("spin").values) == 4
    with pytest.raises(CheckpointError, match="this graph"):
        irl.solve(operator, graph=nk.graph.Chain(4, pbc=False), resume=path)
    with pytest.raises(CheckpointError, match="another Hamiltonian"):
        irl.solve(lattice_operator(RING, (1, 1), 4.0, phase=0.1), resume=path)


def test_max_time_cannot_bound_a_resumed_network_of_a_fixed_size(tmp_path):
    irl.solve(
        dimer := lattice_operator(nk.graph.Chain(2, pbc=False), (1, 1), 4.0),
        checkpoint=tmp_path / "saved",
    )
    with pytest.raises(InputError, match="fixed size"):
        irl.solve(dimer, resume=tmp_path / "saved", max_time=10)


def test_an_exchange_keeps_its_fourfold_symmetry_and_rounding_does_not():
    two_body = np.zeros((2,) * 4)
    two_body[0, 1, 1, 0] = two_body[1, 0, 0, 1] = 0.3
    np.testing.assert_array_equal(
        symmetrised(np.eye(2), two_body, 0).two_body, two_body
    )
    rounded = symmetrised(np.eye(2), 1 + 1e-15 * two_body, 0).two_body
    np.testing.assert_array_equal(rounded, rounded.swapaxes(0, 1))
