"""A pinned momentum or irrep, against NetKet's projectors and dense algebra."""

import netket as nk
import numpy as np
import pytest
from netket.utils.group import Identity, PGSymmetry, PointGroup
from spinor_cases import lattice

import netket_irl as irl
from netket_irl.chemistry.molecule import system_of
from netket_irl.chemistry.problems import as_molecule
from netket_irl.engines.lattice_pin import LatticePin
from netket_irl.errors import CheckpointError, InputError, UnsupportedError
from netket_irl.models import SpinorBackflow
from netket_irl.montecarlo.amplitudes import amplitudes_of

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING. Initializing")
RING = nk.graph.Chain(6)


def projector(operator, group, characters):
    parts = nk.symmetry.canonical_representation(operator.hilbert, group).operators
    total = sum(x.conj() * part.to_dense() for part, x in zip(parts, characters))
    return total * abs(characters[0]) / np.sum(abs(characters) ** 2)


def check(result, operator, group, characters, tolerance):
    """The state lies in the sector, and is its lowest."""
    weights, basis = np.linalg.eigh(projector(operator, group, characters))
    basis, matrix = basis[:, weights > 0.5], operator.to_dense()
    lowest = np.linalg.eigvalsh(basis.conj().T @ matrix @ basis)[0]
    vector = np.exp(amplitudes_of(result.state).log_psi(operator.hilbert.all_states()))
    vector /= np.linalg.norm(vector)
    assert np.linalg.norm(vector.conj() @ basis) == pytest.approx(1, abs=1e-6)
    assert np.vdot(vector, matrix @ vector).real == pytest.approx(lowest, abs=tolerance)
    return lowest


@pytest.mark.slow
def test_a_pinned_momentum_gives_its_lowest_state_and_is_kept(tmp_path):
    operator, group = lattice(RING, (3, 3)), RING.translation_group()
    wishes = {"graph": RING, "n_parameters": 500, "checkpoint": tmp_path / "saved"}
    result = irl.solve(operator, momentum=np.pi, steps=40, **wishes)
    lowest = check(result, operator, group, group.momentum_irrep(np.pi), 0.05)
    assert lowest > np.linalg.eigvalsh(operator.to_dense())[0] + 0.5
    assert "the momentum (1) pi" in result.model_reason
    wishes["resume"] = wishes["checkpoint"]
    again = irl.solve(operator, momentum=[3.1416], steps=40, **wishes)
    assert again.energy == result.energy
    with pytest.raises(CheckpointError, match=r"not pinned to the momentum \(0\) pi"):
        irl.solve(operator, momentum=0, **wishes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbers", "phase", "turns"), [((4,), 0.2, -1), ((2, 2), 0, 3)]
)
def test_any_momentum_is_netkets(numbers, phase, turns):
    operator, k = lattice(RING, numbers, phase=phase), turns * np.pi / 3
    result = irl.solve(operator, graph=RING, momentum=k, steps=30)
    group = RING.translation_group()
    check(result, operator, group, group.momentum_irrep(k), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "momentum", "irrep"),
    [(nk.graph.Grid([3, 2], pbc=False), None, 3), (nk.graph.Square(3), (0, 0), 1)],
)
def test_an_irrep_is_netkets(graph, momentum, irrep):
    operator, group = (
        lattice(graph, (2, 1) if momentum is None else (3,)),
        graph.space_group(),
    )
    result = irl.solve(operator, graph=graph, momentum=momentum, irrep=irrep, steps=30)
    table = group.little_group_irreps_readable(0, 0, full=True)[1]
    characters = np.tile(table[irrep], len(group.translation_group()))
    check(result, operator, group, characters, 1e-4)


def zigzag(n_cells, is_ring=True):
    """Its glide, taken twice, is a translation."""
    cell, glide = np.diag([1.0, 4.0]), PGSymmetry(np.diag([1.0, -1]), np.full(2, 0.5))
    return nk.graph.Lattice(
        cell,
        [n_cells, 1],
        pbc=[is_ring, False],
        site_offsets=[[0, 0], [0.5, 0.5]],
        point_group=PointGroup([Identity(), glide], ndim=2, unit_cell=cell),
    )


def pin_of(graph, momentum, irrep, numbers=(2,)):
    system = system_of(as_molecule(lattice(graph, numbers), graph))
    return LatticePin.of(system, momentum, irrep)


@pytest.mark.parametrize(
    "graph", [zigzag(3), RING, nk.graph.Diamond([2] * 3), nk.graph.Pyrochlore([1] * 3)]
)
def test_the_irreps_without_a_momentum_divide_the_states_at_rest(graph):
    def on_pairs(pin):
        n, sizes = graph.n_nodes, abs(pin.characters)
        moved = [np.kron(*[np.eye(n)[g]] * 2) for g in pin.permutations]
        return np.tensordot(pin.characters, moved, 1) * sizes[0] / (sizes @ sizes)

    rest = np.zeros(graph.ndim)
    count = len(graph.space_group().little_group_irreps_readable(rest)[1])
    parts = [on_pairs(pin_of(graph, None, row)) for row in range(count)]
    assert all(np.allclose(x @ x, x) for x in parts)
    assert np.allclose(sum(parts), on_pairs(pin_of(graph, rest, None)))


@pytest.mark.slow
def test_a_glide_gets_its_odd_state():
    graph = zigzag(3)
    operator, group = lattice(graph, (2, 1)), graph.space_group()
    result = irl.solve(operator, graph=graph, irrep=1, steps=30)
    check(result, operator, group, np.tile([1.0, -1.0], 3), 1e-4)


def test_a_model_keeps_its_own_sector_by_any_name_and_no_other():
    names = [(np.pi, None), (-np.pi, None), (None, 1), (0, 1), (0, 0), (0, None)]
    pins, sectors = [pin_of(RING, *x) for x in names], [0, 0, 1, 1, 2, 3]
    plain = SpinorBackflow.for_problem(lattice(RING, (2,)), RING)
    kept = [[x.is_kept_by(y.projected(plain)) for x in pins] for y in pins]
    np.testing.assert_array_equal(kept, np.equal.outer(sectors, sectors))
    assert not any(x.is_kept_by(plain) for x in pins)
    with pytest.raises(InputError, match="off the lattice"):
        pin_of(zigzag(3, is_ring=False), None, 0)


@pytest.mark.parametrize(
    ("wishes", "error", "words"),
    [
        ({"momentum": 1.0}, InputError, r"The nearest is \(1.0472\)"),
        ({"momentum": np.nan}, InputError, "no momentum nan"),
        ({"momentum": (0, 0)}, InputError, "1 Cartesian components"),
        ({"momentum": "pi"}, InputError, "Cartesian components"),
        ({"irrep": "A1"}, InputError, "The classes are"),
        ({"irrep": 2}, InputError, "row of characters"),
        ({"momentum": 0, "graph": None}, UnsupportedError, "nk.graph.Lattice"),
        ({"momentum": 0, "model": "arnn"}, UnsupportedError, "cannot keep to"),
    ],
)
def test_a_pin_that_cannot_be_obeyed_is_refused(wishes, error, words):
    with pytest.raises(error, match=words):
        irl.solve(lattice(RING, (2, 1)), **{"graph": RING} | wishes)


def test_a_symmetry_that_the_hamiltonian_or_its_states_lack_is_refused():
    chain = nk.graph.Chain(6, pbc=False)
    with pytest.raises(UnsupportedError, match="lacks the graph's symmetry"):
        irl.solve(lattice(chain, (2, 1)), graph=RING, momentum=0)
    with pytest.raises(InputError, match="open lattice"):
        irl.solve(lattice(chain, (2, 1)), graph=chain, momentum=0)
    with pytest.raises(InputError, match="No state of these fermions"):
        irl.solve(lattice(RING, (1,)), graph=RING, momentum=0, irrep=1)
    with pytest.raises(UnsupportedError, match="goes to Molecule"):
        irl.solve("H2", irrep="A1g")
