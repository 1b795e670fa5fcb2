"""States that look exact and are not, and sectors whose lowest level is not H's."""

import json

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
from refine_cases import EXCHANGE, SPINS, peaked, spoilt, state_of

import netket_irl as irl
from netket_irl.errors import IRLWarning
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.energy import sample_energy
from netket_irl.montecarlo.moments import Moments
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import rows_of
from netket_irl.refinement.audit import unseen_error

RING, FREE = nk.graph.Chain(10), nk.hilbert.Spin(0.5, 10)
FLIPS = nk.sampler.MetropolisLocal(FREE, n_chains=32)


def refined(state, operator, target=0.05):
    return irl.refine(state, operator, 3000, target_error=target, show_progress=False)


def field_on(weights, space=FREE):
    return sum(x * nk.operator.spin.sigmaz(space, k) for k, x in enumerate(weights))


class Projected(nn.Module):
    """A table of amplitudes, summed over the ring's symmetries."""

    characters: nk.utils.HashableArray
    group: nk.utils.HashableArray
    start: nk.utils.HashableArray

    @nn.compact
    def __call__(self, x):
        table = self.param("table", lambda _: jnp.asarray(np.asarray(self.start)))
        places = (x[..., np.asarray(self.group)] > 0) @ 2 ** jnp.arange(10)
        return jnp.log(table[places] @ np.asarray(self.characters))


def in_sector(characters, group):
    """A sector's lowest level, and a model of it with a few errors."""
    operator, states = spoilt("positive")[0], np.asarray(SPINS.all_states())
    moved = (np.eye(252)[SPINS.states_to_numbers(states[:, g])] for g in group)
    weights, basis = np.linalg.eigh(sum(x * u for x, u in zip(characters, moved)))
    basis = basis[:, weights > 1]
    levels, vectors = np.linalg.eigh(basis.T.conj() @ operator.to_dense() @ basis)
    noise = 1 + 0.1 * np.random.default_rng(0).normal(size=252)
    table = np.zeros(2**10, complex)
    table[(states > 0) @ 2 ** np.arange(10)] = basis @ vectors[:, 0] * noise
    return (
        operator,
        levels[0],
        Projected(*map(nk.utils.HashableArray, (characters, group, table))),
    )


SHIFTS, WHOLE = RING.translation_group(), RING.space_group()
SECTORS = {
    "complex": (SHIFTS.momentum_irrep(np.pi / 5), SHIFTS.to_array()),
    "real": (SHIFTS.momentum_irrep(np.pi), SHIFTS.to_array()),
    "degenerate": (WHOLE.space_group_irreps(np.pi / 5)[0], WHOLE.to_array()),
}


@pytest.mark.parametrize(
    "name",
    [
        "complex",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("real", "degenerate")),
    ],
)
def test_no_bound_leaves_a_sector_that_needs_its_phases(name):
    operator, level, model = in_sector(*SECTORS[name])
    assert level > np.linalg.eigvalsh(operator.to_dense())[0] + 1
    summed = refined(nk.vqs.FullSumState(SPINS, model), operator)
    assert summed.lanczos.mean == pytest.approx(level, abs=1e-8)
    assert summed.has_exact_distance and not summed.is_exact
    state = nk.vqs.MCState(EXCHANGE, model, n_samples=512, seed=0, sampler_seed=0)
    found = refined(state, operator)
    assert (found.fixed_node is None) == (name == "degenerate") and not found.is_exact
    for bound in filter(None, (found.lanczos, found.fixed_node, summed.fixed_node)):
        assert bound.mean > level - 4 * bound.error_of_mean - 1e-8


def swept(before, after):
    """The ground state of one operator, and the lowest level of another."""
    psi = abs(np.linalg.eigh(before.to_dense())[1][:, 0])
    return psi, np.linalg.eigvalsh(after.to_dense())[0]


@pytest.mark.parametrize("field", [0.02, pytest.param(-0.02, marks=pytest.mark.slow)])
def test_a_metastable_phase_is_not_exact_and_a_stable_one_is(field):
    ising = nk.operator.Ising(FREE, RING, h=0.4, J=-1.0).to_local_operator()
    operator = ising + field_on([field] * 10)
    psi, ground = swept(ising + field_on([-0.05] * 10), operator)
    found = refined(state_of(FLIPS, psi), operator)
    assert abs(found.fixed_node.mean - ground) < 4 * found.fixed_node.error_of_mean
    assert found.is_exact == found.has_exact_distance == (field < 0)
    assert ("found a lower phase" in str(found)) == (field > 0)
    if field > 0:
        assert 0.3 < found.distance[0] < 0.41 and found.distance[1] == np.inf
        plain = json.loads(json.dumps(found.to_dict(), allow_nan=False))
        assert irl.Refined.from_dict(plain).distance == found.distance


@pytest.mark.slow
def test_a_lower_phase_is_found_that_is_no_mirror_image():
    """A ferromagnet, whose couplings have come to favour an order of period two."""
    spin = nk.operator.spin
    second = sum(
        spin.sigmaz(FREE, k) @ spin.sigmaz(FREE, (k + 2) % 10) for k in range(10)
    )

    def ring(coupling):
        return (
            nk.operator.Ising(FREE, RING, h=0.4, J=coupling).to_local_operator()
            - second
        )

    psi, ground = swept(ring(-0.2), operator := ring(0.05))
    found = refined(state_of(FLIPS, psi), operator)
    assert not found.is_exact and "found a lower phase" in str(found)
    assert 0.5 < found.distance[0] < psi @ operator.to_dense() @ psi - ground + 0.05


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_a_state_without_hops_or_a_gain_has_no_most_distance(spread):
    operator = field_on(np.linspace(0.1, 1, 10))
    heights = np.asarray(FREE.all_states()).sum(axis=1)
    found = refined(
        state_of(FLIPS, np.exp(heights / (spread * 5 or 0.1))), operator, 0.5
    )
    assert found.distance[1] == np.inf and found.is_within(100.0) is None
    assert "the most is unknown" in str(found)


@pytest.mark.slow
def test_an_excited_eigenstate_has_no_most_distance():
    operator = spoilt("signs")[0]
    psi = np.linalg.eigh(operator.to_dense())[1][:, 1]
    found = refined(state_of(EXCHANGE, psi + 1e-9), operator)
    assert not found.is_exact and found.distance[1] == np.inf


@pytest.mark.slow
def test_a_state_that_the_audit_doubts_has_no_most_distance():
    operator, psi = peaked()
    state = state_of(EXCHANGE, abs(spoilt("positive")[1]))
    state.sample(n_discard_per_chain=50)
    state.variables = state_of(EXCHANGE, psi).variables
    with pytest.warns(IRLWarning, match="weight where its chains do not go"):
        found = refined(state, operator, 5)
    assert not found.is_exact and found.distance[1] == np.inf


@pytest.mark.slow
def test_chains_that_are_stuck_in_two_phases_widen_the_error():
    operator = nk.operator.Ising(FREE, RING, h=1e-3, J=-1.0).to_local_operator()
    operator += field_on([0.05] * 10)
    moment = np.asarray(FREE.all_states()).sum(axis=1)
    # Two deep wells, of which one has nearly all of the weight.
    psi = np.exp(moment**2 / 4 - moment / 5 - 25)
    energy = psi @ operator.to_dense() @ psi / (psi @ psi)
    state = state_of(FLIPS, psi)
    reader = RowReader(rows_of(operator), amplitudes_of(state), 0, np.inf)
    (chains := ReweightedChains(state, reader, 64)).advance()
    (moments := Moments(chains)).advance()
    shown, bars = chains.figures()
    assert 4 * bars.energy < shown.energy - energy < 2 * unseen_error(moments)


def test_an_error_bar_covers_large_local_energies_that_no_sample_meets():
    operator = spoilt("positive")[0]
    matrix = np.asarray(operator.to_dense())
    psi = abs(np.linalg.eigh(matrix)[1][:, 0])
    # The lowest state on the likelier half is exact wherever samples go.
    kept = np.flatnonzero(psi > np.median(psi))
    psi[:] = 1e-7
    psi[kept] = abs(np.linalg.eigh(matrix[np.ix_(kept, kept)])[1][:, 0])
    variance = np.linalg.norm(matrix @ psi) ** 2 - (psi @ matrix @ psi) ** 2
    found = sample_energy(state_of(EXCHANGE, psi), operator)
    assert found.variance == pytest.approx(variance, rel=0.5)
    assert found.error == pytest.approx((variance / 4096) ** 0.5, rel=0.3)
