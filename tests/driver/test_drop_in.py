"""VMC_IRL with its defaults, on the kinds of model and system that NetKet has."""

import json

import jax
import jax.numpy as jnp
import netket as nk
import netket.experimental as nkx
import numpy as np
import pytest
from flax import nnx
from general_cases import (
    ISING,
    Layer,
    exact_energy,
    lowest_energy,
    rbm,
    run,
    sampled_state,
)

import netket_irl as irl


class NNXLayer(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(8, 8, param_dtype=float, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return nk.nn.activation.log_cosh(self.linear(x) / 4).sum(axis=-1)


MODELS = {
    "nnx": NNXLayer,
    "float32": lambda: rbm(param_dtype=jnp.float32),
    "complex64": lambda: rbm(param_dtype=jnp.complex64),
    "mixed": lambda: Layer("mixed", 4),
    "real parameters, complex output": lambda: nk.models.RBMModPhase(alpha=1),
}
QUICK = ("nnx",)


@pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in MODELS],
)
def test_every_kind_of_model_nears_the_ground_state(name):
    state = sampled_state(ISING, MODELS[name]())
    start = state.parameters
    for method in ("sampled", "full_sum"):
        state.parameters = start
        run(ISING, state, 50 if method == "sampled" else 20, method=method)
        assert exact_energy(ISING, state) - lowest_energy(ISING) < 0.05
        types = [jax.tree.map(lambda p: p.dtype, p) for p in (start, state.parameters)]
        assert types[0] == types[1]


@pytest.mark.slow
def test_bosons_with_a_numba_operator():
    chain = nk.graph.Chain(6)
    hilbert = nk.hilbert.Fock(n_max=3, N=6, n_particles=6)
    hamiltonian = nk.operator.BoseHubbardNumba(hilbert, chain, U=4.0)
    jastrow = nk.models.Jastrow(param_dtype=float)
    state = nk.vqs.MCState(
        nk.sampler.ExactSampler(hilbert), jastrow, n_samples=128, seed=0
    )
    run(hamiltonian, state, 60)
    assert exact_energy(hamiltonian, state) - lowest_energy(hamiltonian) < 0.1


@pytest.mark.slow
def test_free_fermions_reach_their_slater_determinant():
    chain = nk.graph.Chain(6)
    hilbert = nk.hilbert.SpinOrbitalFermions(6, s=1 / 2, n_fermions_per_spin=(3, 3))
    hamiltonian = nk.operator.FermiHubbardJax(hilbert, graph=chain, t=1.0, U=0.0)
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=chain)
    model = nk.models.Slater2nd(hilbert, param_dtype=complex)
    state = nk.vqs.MCState(sampler, model, n_samples=128, seed=0)
    run(hamiltonian, state, 60)
    assert exact_energy(hamiltonian, state) == pytest.approx(-8, abs=1e-6)


@pytest.mark.parametrize("chunk_size", [None, pytest.param(32, marks=pytest.mark.slow)])
def test_the_harmonic_oscillator_reaches_its_gaussian(chunk_size):
    space = nkx.geometry.Cell(d=2, L=(np.inf, np.inf), pbc=False)
    hilbert = nkx.hilbert.Particle(N=2, geometry=space)
    trap = nk.operator.PotentialEnergy(hilbert, lambda x: x @ x)
    hamiltonian = nk.operator.KineticEnergy(hilbert, mass=1.0) + 0.5 * trap
    state = nk.vqs.MCState(
        nk.sampler.MetropolisGaussian(hilbert, sigma=0.5),
        nk.models.Gaussian(param_dtype=float),
        n_samples=256,
        seed=0,
        chunk_size=chunk_size,
    )
    run(hamiltonian, state, 60)
    kernel = state.parameters["kernel"]
    np.testing.assert_allclose(kernel.T @ kernel, np.eye(4), atol=1e-4)


@pytest.mark.slow
def test_a_molecule_with_the_polar_head():
    molecule = irl.Molecule.builtin("LiH")
    model = irl.models.FermionicARNN.for_molecule(molecule, head="polar")
    sampler = irl.sampler.ARDirectSampler(molecule.hilbert)
    state = nk.vqs.MCState(sampler, model, n_samples=128, seed=0)
    driver, _ = run(molecule.hamiltonian, state, 30)
    assert driver.method == "sampled"
    lowest = np.linalg.eigvalsh(molecule.hamiltonian.to_dense())[0]
    assert exact_energy(molecule.hamiltonian, state) == pytest.approx(lowest, abs=1e-6)


def test_a_stock_log_reader_reads_our_log(tmp_path):
    observables = {"x": nk.operator.spin.sigmax(ISING.hilbert, 0)}
    stock = nk.driver.VMC(
        ISING, nk.optimizer.Sgd(0.01), variational_state=sampled_state(ISING)
    )
    ours = irl.driver.VMC_IRL(ISING, variational_state=sampled_state(ISING))
    logs = []
    for name, driver in (("stock", stock), ("ours", ours)):
        driver.run(2, out=str(tmp_path / name), obs=observables, show_progress=False)
        logs.append(json.loads((tmp_path / f"{name}.log").read_text()))
    assert logs[1].keys() == logs[0].keys() | {"IRL"}
    for key in ("Energy", "x"):
        assert logs[1][key].keys() == logs[0][key].keys()
        assert logs[1][key]["Mean"][0] == pytest.approx(logs[0][key]["Mean"][0])


@pytest.mark.slow
def test_sixty_steps_match_three_hundred_of_stock_sr():
    chain = nk.graph.Chain(14)
    hilbert = nk.hilbert.Spin(0.5, 14, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(hilbert, chain)
    sampler = nk.sampler.MetropolisExchange(hilbert, graph=chain)
    ours, stock = (nk.vqs.MCState(sampler, nk.models.RBM(), seed=0) for _ in range(2))
    run(hamiltonian, ours, 60)
    nk.driver.VMC_SR(
        hamiltonian, nk.optimizer.Sgd(0.05), variational_state=stock, diag_shift=0.1
    ).run(300, show_progress=False)
    assert exact_energy(hamiltonian, ours) < exact_energy(hamiltonian, stock)
