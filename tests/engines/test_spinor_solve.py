"""``solve`` with a spinor backflow, against dense algebra on NetKet's own matrices."""

import json
from functools import cache

import flax
import netket as nk
import numpy as np
import pytest
import scipy.sparse.linalg
from lattice_cases import lattice_of
from spinor_cases import lattice, shaken, two_centres

import netket_irl as irl
from netket_irl.chemistry.molecule import molecule_of, system_of
from netket_irl.engines.backflow.engine import BackflowEngine
from netket_irl.engines.backflow.spin import steer, wanted_spin
from netket_irl.engines.backflow.starts import first_variables
from netket_irl.engines.backflow.symmetry import next_sectors
from netket_irl.errors import InputError, IRLWarning, UnsupportedError
from netket_irl.hamiltonian.lattice_operator import LatticeHamiltonian
from netket_irl.hamiltonian.spin_penalty import with_spin_penalty
from netket_irl.mean_fields import starts
from netket_irl.mean_fields.pairing import paired
from netket_irl.models.spinor.module import across_the_axis
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.properties.sampled_density import SampleBlock

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING. Initializing")
RING = nk.graph.Chain(8)


def matrix_of(operator):
    return operator.to_sparse()


def ground(matrix):
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=start)[0][0]


def vector_of(state):
    vector = np.exp(amplitudes_of(state).log_psi(state.hilbert.all_states()))
    return vector / np.linalg.norm(vector)


def energy_of(state, matrix):
    return np.vdot(vector := vector_of(state), matrix @ vector).real


@cache
def ring():
    operator = lattice(RING, (3, 3))
    return operator, matrix_of(operator)


@pytest.mark.slow
def test_a_ring_is_solved_reopens_and_resumes_as_if_never_stopped(tmp_path):
    operator, matrix = ring()
    wishes = {"graph": RING, "model": "backflow", "n_parameters": 700}
    files = {"checkpoint": tmp_path / "saved", "out": tmp_path / "run"}
    whole = irl.solve(operator, steps=30, **wishes)
    assert isinstance(whole.state.model, irl.models.SpinorBackflow)
    energy = energy_of(whole.state, matrix)
    assert whole.energy == pytest.approx(energy, abs=4 * whole.energy_error)
    assert energy - ground(matrix) < 0.03 and whole.s2 < 0.1

    part = irl.solve(operator, steps=20, **wishes, **files)
    assert irl.load(files["checkpoint"]).to_dict() == part.to_dict()
    stored = flax.serialization.msgpack_restore((tmp_path / "run.mpack").read_bytes())
    np.testing.assert_equal(stored["params"]["output"], part.state.parameters["output"])
    resumed = irl.solve(
        operator, steps=30, resume=files["checkpoint"], **wishes, **files
    )
    assert resumed.to_dict() == whole.to_dict()
    log = json.loads((tmp_path / "run.log").read_text())
    assert log["Energy"]["iters"] == list(range(30))
    with pytest.raises(InputError, match="n_parameters >="):
        irl.solve(operator, 5, model="backflow", steps=1)


@pytest.mark.slow
def test_the_sectors_that_are_offered_hold_the_lowest_and_are_named():
    operator, matrix = ring()
    orbitals = np.random.default_rng(0).normal(size=(16, 6))
    model = irl.models.SpinorBackflow.for_problem(operator, RING, orbitals=orbitals)
    sampler, variables = irl.sampler.MetropolisSwap(operator), {"params": shaken(model)}
    state = nk.vqs.MCState(sampler, model, variables=variables, sampler_seed=0)
    rows, sites = (
        LatticeHamiltonian(lattice_of(operator)),
        SiteCouplings.of(operator, RING),
    )
    found = next_sectors(state, rows, sites, 8)

    def projected_energy(projected):
        return energy_of(
            nk.vqs.MCState(sampler, projected, variables=variables), matrix
        )

    steps = np.arange(8)
    shifts = (steps + steps[:, None]) % 8
    energies = [
        projected_energy(model.projected(shifts, np.cos(np.pi / 4 * k * steps)))
        for k in range(5)
    ]
    names = ["(0) pi", "+-(0.25) pi", "+-(0.5) pi", "+-(0.75) pi", "(1) pi"]
    listed = [names.index(x.words.removeprefix("the momentum ")) for x in found]
    assert len(set(listed)) == 3 and np.argmin(energies) in listed
    for k, sector in zip(listed, found):
        assert projected_energy(sector.model) == pytest.approx(energies[k], abs=1e-4)
    assert not next_sectors(state, rows, sites, 1.5)


@pytest.mark.slow
def test_a_wide_blocks_terms_sum_to_the_exact_properties():
    space, rng = lattice(nk.graph.Chain(4), (2, 1)).hilbert, np.random.default_rng(0)
    states = np.asarray(space.all_states())
    vector = np.exp(rng.normal(size=len(states)) + 6j * rng.random(len(states)))
    vector /= np.linalg.norm(vector)

    def log_psi(x):
        return np.log(vector[np.asarray(space.states_to_numbers(x))])

    def mean(*terms):
        product = nk.operator.FermionOperator2nd(space, list(terms), [1.0] * len(terms))
        return np.vdot(vector, matrix_of(product) @ vector)

    blocks, weights = (
        [SampleBlock(x[None], log_psi, 4) for x in states],
        abs(vector) ** 2,
    )
    one_body = np.tensordot(weights, [block.one_body() for block in blocks], 1)
    for p, q in [(0, 3), (6, 5), (1, 1)]:
        expected = mean(f"{p}^ {q}")
        assert one_body[p // 4, p % 4, q % 4] == pytest.approx(expected)
    flips = [f"{p + 4}^ {p} {q}^ {q + 4}" for p, q in np.ndindex(4, 4)]
    found = weights @ [block.spin_squared() for block in blocks]
    assert found == pytest.approx(mean(*flips).real + 0.75)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbers", "repulsion", "phase"),
    [((2, 2), 4.0, 0.0), ((2, 2), 4.0, np.pi / 12), ((3,), 2.0, 0.0)],
    ids=["a triplet below the singlet", "flux", "spinless"],
)
def test_a_small_ring_ends_in_its_ground_state(numbers, repulsion, phase):
    operator = lattice(nk.graph.Chain(6), numbers, repulsion, phase)
    result, matrix = (
        irl.solve(operator, model="backflow", steps=30),
        matrix_of(operator),
    )
    assert energy_of(result.state, matrix) == pytest.approx(ground(matrix), abs=1e-6)
    summary = json.loads(json.dumps(result.to_dict()))
    assert sum(summary["natural_occupations"]) == pytest.approx(sum(numbers))
    if phase or len(numbers) == 1:
        with pytest.raises(UnsupportedError, match="state.expect"):
            result.leading_determinants()


@pytest.mark.slow
def test_a_long_run_races_and_projects(tmp_path, monkeypatch):
    # So small a ring may have restored its symmetry by then, or not.
    monkeypatch.setattr("netket_irl.engines.backflow.symmetry.MOST_WEIGHT", np.inf)
    monkeypatch.setattr("netket_irl.engines.backflow.engine.UNTIMED_IMAGES", 2)
    operator = lattice(RING, (3, 2))
    result = irl.solve(operator, model="backflow", checkpoint=tmp_path / "saved")
    assert "won; projected on" in result.model_reason
    matrix = matrix_of(operator)
    assert energy_of(result.state, matrix) - ground(matrix) < 2e-3
    assert irl.load(tmp_path / "saved").to_dict() == result.to_dict()


def test_a_molecule_of_mixed_spins_draws_a_warning():
    atoms = [("H", (0, 0, 8.0 * k)) for k in range(6)]
    stretched = irl.Molecule(atoms, "sto-6g", unit="bohr")
    with pytest.warns(IRLWarning, match=r"<S\^2> = .* mixture of states"):
        irl.solve(stretched, 900, model="backflow", steps=1)


@pytest.mark.slow
def test_the_penalty_is_a_multiple_of_the_total_spin():
    molecule = irl.Molecule([("H", (0, 0, 1.5 * k)) for k in range(4)])
    penalised = molecule_of(with_spin_penalty(system_of(molecule), 0.25))
    change = penalised.hamiltonian.to_dense() - molecule.hamiltonian.to_dense()
    expected = np.repeat([0, 2, 6], [20, 15, 1]) * 0.25
    np.testing.assert_allclose(np.linalg.eigvalsh(change), expected, atol=1e-10)


def started_centres(coupling):
    molecule = irl.Molecule.from_integrals(*two_centres(coupling, 0.02), 6)
    sites = SiteCouplings.of(molecule)
    orbitals = across_the_axis(starts(sites.source, (3, 3))[0].orbitals)
    model = irl.models.SpinorBackflow.for_problem(sites, orbitals=orbitals, n_hidden=4)
    state = BackflowEngine().state_of(molecule, model, 0, first_variables(model, 0))
    return molecule, sites, state


@pytest.mark.slow
def test_opposed_centres_are_steered_to_the_singlet_and_parallel_ones_are_not():
    _, sites, state = started_centres(0.002)
    assert wanted_spin(state, sites, 0) is None
    molecule, sites, state = started_centres(0.0)
    assert wanted_spin(state, sites, 0) == 0
    driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
    driver.run(3, show_progress=False)
    penalty = molecule_of(with_spin_penalty(system_of(molecule), 1.0)).hamiltonian
    matrix = molecule.hamiltonian.to_sparse()
    spin, before = penalty.to_sparse() - matrix, energy_of(state, matrix)
    assert energy_of(state, spin) > 0.5
    steer(driver, molecule, np.inf)
    assert energy_of(state, spin) < 0.1 and energy_of(state, matrix) < before


def test_a_doped_lattices_order_is_smoothed_into_one_wave():
    graph = nk.graph.Square(6)
    found = starts(lattice_of(lattice(graph, (16, 16), 8.0)), (16, 16))
    start = next(x for x in found if x.name == "staggered")
    signs = (-1) ** graph.positions.sum(axis=1)
    rough, smooth = (
        signs * np.diag(x.fock[0] - x.fock[1]) for x in (start, start.smoothed())
    )
    assert smooth.std() < 0.05 * rough.std()
    assert smooth.mean() == pytest.approx(rough.mean())


@pytest.mark.parametrize(
    ("graph", "repulsion", "kinds"),
    [
        (nk.graph.Square(6), 8.0, ["d-wave bond", "s-wave bond"]),
        (nk.graph.Triangular([6, 6]), -4.0, ["on-site", "d-wave bond", "s-wave bond"]),
    ],
)
def test_each_paired_start_belongs_to_an_irrep(graph, repulsion, kinds):
    sites = SiteCouplings.of(lattice(graph, (16, 16), repulsion), graph)
    found = starts(sites.source, (16, 16), 1)
    gaps = {x.name: x.gap for x in paired(found, 1.0, sites.translations)}
    assert set(gaps) == {f"{kind} pairing" for kind in kinds}
    assert next(iter(gaps)).startswith(kinds[0])
    for name, gap in gaps.items():
        images = [gap[np.ix_(g, g)] for g in graph.space_group().to_array()]
        expected = 0 * gap if name.startswith("d-wave") else gap
        np.testing.assert_allclose(np.mean(images, axis=0), expected, atol=1e-6)
        assert abs(gap).max() > 0.1


@pytest.mark.slow
def test_a_long_run_gives_a_pfaffian_its_second_layer(tmp_path, monkeypatch):
    monkeypatch.setattr("netket_irl.engines.backflow.launch.DEFAULT_STEPS", 20)
    operator, path = lattice(RING, (3, 3), -6.0), tmp_path / "saved"
    first = irl.solve(operator, model="backflow", steps=30, checkpoint=path)
    assert "second layer; projected on the symmetric sector" in first.model_reason
    result, matrix = irl.solve(operator, steps=150, resume=path), matrix_of(operator)
    assert "second layer" in result.model_reason and result.state.model.form.n_paired
    assert abs(result.state.parameters["mixing"]).max() > 0
    energy = energy_of(result.state, matrix)
    assert result.energy == pytest.approx(energy, abs=4 * result.energy_error)
    assert energy - ground(matrix) < 0.01
