"""What the driver says of a model or a sampler before any step."""

import warnings

import flax.linen as nn
import netket as nk
import pytest
from lattice_cases import lattice_operator

import netket_irl as irl
from netket_irl.chemistry.problems import as_molecule
from netket_irl.errors import IRLWarning, UnsupportedError

SPINS = nk.hilbert.Spin(0.5, 3)


class Linear(nn.Module):
    """Its phase starts at 0."""

    phase: complex

    @nn.compact
    def __call__(self, x):
        size, angle = self.param("slopes", nn.initializers.zeros, (2, 3), float)
        return x @ size + self.phase * (x @ angle)


@pytest.mark.parametrize(
    ("string", "phase", "is_warned"),
    [("XYI", 0j, True), ("XYI", 1j, False), ("YYI", 0j, False)],
)
def test_only_a_real_model_under_complex_elements_is_warned_of(
    string, phase, is_warned
):
    operator = nk.operator.PauliStrings(SPINS, [string, "ZZI"], [1 + 0j, 1])
    state = nk.vqs.FullSumState(SPINS, Linear(phase))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IRLWarning)
        irl.driver.VMC_IRL(operator, variational_state=state)
    assert any("amplitudes are real" in str(x.message) for x in caught) == is_warned


@pytest.mark.slow
def test_a_real_backflow_under_a_flux_is_warned_of():
    ring = as_molecule(lattice_operator(nk.graph.Chain(4), (2, 1), 4.0, phase=0.3))
    state = nk.vqs.FullSumState(
        ring.hilbert, irl.models.FermionicBackflow(ring.hilbert)
    )
    with pytest.warns(IRLWarning, match="amplitudes are real"):
        irl.driver.VMC_IRL(ring.hamiltonian, variational_state=state)


def test_a_warm_up_step_refuses_another_power():
    sampler = nk.sampler.MetropolisLocal(SPINS)
    driver = irl.driver.VMC_IRL(
        nk.operator.PauliStrings(SPINS, ["XXI"]),
        nk.optimizer.Sgd(0.01),
        variational_state=nk.vqs.MCState(sampler, Linear(0)),
        warmup_steps=1,
    )
    driver.state.sampler = nk.sampler.MetropolisLocal(SPINS, machine_pow=1)
    with pytest.raises(UnsupportedError, match="machine_pow=1"):
        driver.run(1, show_progress=False)
