"""Listed states against dense algebra."""

from functools import cache

import netket as nk
import numpy as np
import pytest
from exact_spectra import dense_lines, fermion_model, molecular_lines, named_probes
from pyscf import ao2mo, gto, scf

import netket_irl as irl
from netket_irl.spectra import determinants, grown, whole
from netket_irl.spectra.probes import NAMES

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING:UserWarning")
QUIET = {"show_progress": False}
WATER = "O 0 0 0; H 0 0.757 0.588; H 0 -0.757 0.588"
AMINO = "N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63"


def require_equal(found, exact):
    assert len(found.labels) == len(exact) and any(len(x) for x, _ in exact)
    for own, (poles, weights) in zip(found.peaks, exact):
        own, seen = own.only(own.weights > 1e-9), weights > 1e-9
        assert own.poles == pytest.approx(poles[seen], abs=1e-8)
        assert own.weights == pytest.approx(weights[seen], abs=1e-8)
        assert own.resolved.all()


def curves(exact, omega, eta):
    return [eta / np.pi / ((omega[:, None] - x) ** 2 + eta**2) @ w for x, w in exact]


def untrained(space):
    return nk.vqs.FullSumState(space, nk.models.RBM(param_dtype=complex), seed=0)


@pytest.mark.parametrize("name", NAMES[:4])
def test_a_ring_with_a_flux_tells_each_momentum_from_its_opposite(name):
    ring, free = nk.graph.Chain(4), nk.hilbert.SpinOrbitalFermions(4, s=1 / 2)
    space = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 1))
    given = {"operator": fermion_model(space, ring, 3.0, -np.exp(0.3j)), "graph": ring}
    found = irl.spectrum(untrained(space), name, **given, **QUIET)
    probes = named_probes(name, free, ring, found.labels)
    exact = dense_lines(fermion_model(free, ring, 3.0, -np.exp(0.3j)), probes, space)
    require_equal(found, exact)
    omega, sign = np.linspace(-8, 8, 33), -1 if name == "removal" else 1
    assert found(omega, 0.2) == pytest.approx(
        np.array(curves(exact, sign * omega, 0.2))
    )


@pytest.mark.slow
def test_operators_may_leave_the_space_and_mix_sectors():
    chain, spin = nk.graph.Chain(4, pbc=False), nk.operator.spin
    space, free = nk.hilbert.Spin(1, 4, total_sz=0), nk.hilbert.Spin(1, 4)

    def built(space):
        ladders = sum(
            spin.sigmap(space, p) @ spin.sigmam(space, q)
            + spin.sigmam(space, p) @ spin.sigmap(space, q)
            + 0.3 * spin.sigmaz(space, p) @ spin.sigmaz(space, q)
            for p, q in chain.edges()
        )
        probes = [
            spin.sigmap(space, 0) + 2 * spin.sigmap(space, 1),
            spin.sigmay(space, 1) + spin.sigmaz(space, 2) @ spin.sigmaz(space, 0) + 1.5,
            spin.sigmam(space, 3) @ spin.sigmap(space, 1),
        ]
        return ladders + 0.1 * spin.sigmaz(space, 0), probes

    operator, probes = built(space)
    found = irl.spectrum(untrained(space), probes, operator=operator, **QUIET)
    operator, probes = built(free)
    require_equal(found, dense_lines(operator, [x.to_sparse() for x in probes], space))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["removal", "charge"])
def test_bosons_have_probes_too(name):
    ring, boson = nk.graph.Chain(3), nk.operator.boson
    space, free = nk.hilbert.Fock(3, 3, n_particles=3), nk.hilbert.Fock(3, 3)
    operator = nk.operator.BoseHubbard(space, ring, U=2.0)
    found = irl.spectrum(untrained(space), name, operator=operator, **QUIET)
    act = boson.destroy if name == "removal" else boson.number
    probes = [act(free, r).to_sparse() for r in range(3)]
    exact = dense_lines(nk.operator.BoseHubbard(free, ring, U=2.0), probes, space)
    require_equal(found, exact)


@pytest.mark.slow
def test_the_recurrence_gives_the_dense_curve_and_only_true_lines(monkeypatch):
    monkeypatch.setattr(whole, "LARGEST_DENSE", 0)
    chain, free = nk.graph.Chain(10, pbc=False), nk.hilbert.Spin(0.5, 10)
    space = nk.hilbert.Spin(0.5, 10, total_sz=0)
    probes = [nk.operator.spin.sigmaz(space, 2)]
    given = untrained(space), probes, 1e4
    operator = nk.operator.Heisenberg(space, chain)
    probe = nk.operator.spin.sigmaz(free, 2).to_sparse()
    exact = dense_lines(nk.operator.Heisenberg(free, chain), [probe], space)
    omega, (poles, weights) = np.linspace(0, 20, 50), exact[0]
    found = irl.spectrum(*given, operator=operator, **QUIET)
    assert found(omega) == pytest.approx(np.array(curves(exact, omega, 0.1)), abs=1e-8)
    monkeypatch.setattr(whole, "MOST_STEPS", 30)
    (own,) = irl.spectrum(*given, operator=operator, **QUIET).peaks
    misses = abs(own.poles[:, None] - poles)
    assert 2 <= own.resolved.sum() < 15
    assert (misses.min(axis=1) <= own.poles_error + 1e-10)[own.weights > 1e-8].all()
    off = abs(own.weights - weights[misses.argmin(axis=1)])
    assert (off <= own.weights_error + 1e-10)[own.resolved].all()


def test_a_lattices_result_has_its_graphs_momenta():
    ring, free = nk.graph.Chain(4), nk.hilbert.SpinOrbitalFermions(4, s=1 / 2)
    space = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(2, 2))
    result = irl.solve(fermion_model(space, ring, 4.0), graph=ring)
    found = irl.spectrum(result, "addition", **QUIET)
    hubbard = fermion_model(free, ring, 4.0)
    probes = named_probes("addition", free, ring, found.labels)
    require_equal(found, dense_lines(hubbard, probes, space))
    assert not found.is_molecular and found.labels[2] == pytest.approx([np.pi])


@cache
def solved(atoms, spin=0):
    """A result in natural orbitals, and PySCF's integrals in the caller's."""
    field = scf.RHF(gto.M(atom=atoms, spin=spin, symmetry=True, verbose=0)).run()
    result = irl.solve(irl.Molecule.from_pyscf(field), accuracy=1e-6)
    c, mol = result.given_molecule.orbitals, field.mol
    g = ao2mo.restore(1, ao2mo.kernel(mol, c), c.shape[1])
    return (
        result,
        (c.T @ field.get_hcore() @ c, g, mol.nelec),
        c.T @ mol.intor("int1e_r") @ c,
    )


@pytest.mark.parametrize(
    ("atoms", "spin", "name", "species"),
    [
        *((WATER, 0, name, "alpha") for name in NAMES),
        *((AMINO, 1, "removal", species) for species in ("alpha", "beta")),
    ],
)
def test_a_molecule_equals_pyscfs_matrices(atoms, spin, name, species):
    result, integrals, dipoles = solved(atoms, spin)
    found = irl.spectrum(result, name, species=species, **QUIET)
    exact = molecular_lines(*integrals, name, dipoles, species == "beta")
    require_equal(found, exact)
    for ours, direct in found.sum_rules.values():
        assert ours == pytest.approx(direct, abs=1e-8)


@pytest.mark.parametrize("name", ["removal", "dipole"])
def test_grown_sets_hold_their_lines_within_their_errors(name, monkeypatch):
    for constant in ("MOST_ELEMENTS", "LARGEST_DENSE"):
        monkeypatch.setattr(determinants, constant, 0)
    monkeypatch.setattr(grown, "FIRST_SIZE", 12)
    result, integrals, dipoles = solved(WATER)
    found = irl.spectrum(result, name, 1e4, n_lines=1, target_error=2e-3, **QUIET)
    exact = molecular_lines(*integrals, name, dipoles, False)
    assert "grown" in found.notes[0] and len(found.lines()) >= 3
    assert 0 < max(x["pole_error"] for x in found.lines()) <= 2e-3
    for own, (poles, weights) in zip(found.peaks, exact):
        own = own.only(own.resolved & (own.weights > 1e-3))
        for pole, error, weight, doubt, _ in zip(*own):
            nearest = abs(poles - pole).argmin()
            assert abs(poles[nearest] - pole) <= 2 * error
            assert abs(weights[nearest] - weight) <= 2 * doubt + 1e-3
