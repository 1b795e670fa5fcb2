"""States given as tables of amplitudes, and their energies from dense algebra."""

from functools import cache

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np


class Table(nn.Module):
    """Any state of a few sites with two levels."""

    @nn.compact
    def __call__(self, x):
        size = x.shape[-1]
        logs = self.param("logs", lambda _: jnp.zeros(2**size, complex))
        return logs[(x > 0) @ 2 ** jnp.arange(size)]


def variables_of(hilbert, psi):
    logs = np.zeros(2**hilbert.size, complex)
    places = (np.asarray(hilbert.all_states()) > 0) @ 2 ** np.arange(hilbert.size)
    with np.errstate(divide="ignore"):
        logs[places] = np.log(psi.astype(complex))
    return {"params": {"logs": jnp.array(logs)}}


def state_of(sampler, psi):
    variables = variables_of(sampler.hilbert, psi)
    return nk.vqs.MCState(
        sampler, Table(), variables=variables, n_samples=512, sampler_seed=0
    )


RING = nk.graph.Chain(10, max_neighbor_order=2)
SPINS = nk.hilbert.Spin(0.5, 10, total_sz=0)
EXCHANGE = nk.sampler.MetropolisExchange(SPINS, graph=RING, n_chains=32)
# The second coupling, the noise in log psi, and the share of amplitudes set to zero.
KINDS = {
    "positive": (0.0, 0.3, 0),
    "signs": (0.7, 0.2, 0),
    "zeros": (0.3, 0.1, 0.6),
    "complex": (0.7, 0.15 + 0.15j, 0),
}


@cache
def spoilt(kind):
    """A ring's Hamiltonian, and its ground state with errors of one kind."""
    second, noise, cut = KINDS[kind]
    operator = nk.operator.Heisenberg(
        SPINS, RING, J=[1, second], sign_rule=[True, False]
    )
    ground = np.linalg.eigh(operator.to_dense())[1][:, 0]
    size, phase, shift = np.random.default_rng(0).normal(size=(3, len(ground)))
    psi = ground * np.exp(np.real(noise) * size + 1j * np.imag(noise) * phase)
    psi += 0.01 * shift * (second > 0)
    psi[abs(psi) < np.quantile(abs(psi), cut)] = 0
    return operator, psi / np.linalg.norm(psi)


def dense_energies(matrix, psi):
    """The state's, after a Lanczos step, with fixed nodes, and the ground state's."""
    span = np.linalg.qr(np.c_[psi, matrix @ psi])[0]
    kept = np.flatnonzero(psi)
    part, guide = matrix[np.ix_(kept, kept)], psi[kept]
    terms = (part * guide / guide[:, None]).real
    is_hop = (terms < 0) & ~np.eye(len(kept), dtype=bool)
    walk = terms * is_hop + np.diag((terms * ~is_hop).sum(axis=1))
    fixed = abs(guide)[:, None] * walk / abs(guide)
    lowest = (np.linalg.eigvalsh(x)[0] for x in (span.T.conj() @ matrix @ span, fixed))
    energy = np.vdot(psi, matrix @ psi).real / np.vdot(psi, psi).real
    return np.array([energy, *lowest, np.linalg.eigvalsh(matrix)[0]])


def deviations(found, exact):
    """In error bars, for each energy that there is."""
    listed = found.network, found.lanczos, found.fixed_node
    return np.array(
        [(x.mean - e) / x.error_of_mean for x, e in zip(listed, exact) if x]
    )


def peaked(height=60.0):
    """A ring's ground state, with a peak behind a moat that its chains do not cross."""
    operator = spoilt("positive")[0]
    matrix = operator.to_dense()
    psi = abs(np.linalg.eigh(matrix)[1][:, 0])
    peak = np.flatnonzero(matrix.diagonal() == 2)[0]
    psi[np.flatnonzero(matrix[peak])] *= 1e-3
    psi[peak] = height * psi.max()
    return operator, psi / np.linalg.norm(psi)
