"""The Flax module."""

from functools import lru_cache, partial
from typing import Any, Literal, Protocol

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.arguments import require_choice, require_size
from netket_irl.errors import UnsupportedError
from netket_irl.fock.sector import FORBIDDEN, Sector
from netket_irl.models.arnn import sizing
from netket_irl.models.arnn.layout import DenseLayout
from netket_irl.models.arnn.outputs import (
    Layout,
    Parameters,
    drawn_weights,
    initial_distribution,
    level_outputs,
)
from netket_irl.selected_ci.problem import Problem

Head = Literal["signed", "polar"]
N_OUTPUTS = {"signed": 4, "polar": 8}
# Finite, since the gradient of an infinite logit is NaN.
MASKED_LOGIT = -1e30


class MoleculeLike(Protocol):
    """What the model needs of a :class:`netket_irl.Molecule`."""

    @property
    def hilbert(self) -> nk.hilbert.SpinOrbitalFermions: ...

    def _problem_for(self, state: int) -> Problem: ...


class FermionicARNN(nn.Module):
    r"""A shallow autoregressive wavefunction that conserves particle numbers.

    It reads the spatial orbitals in turn. For each, a network with one hidden layer
    maps the occupations so far to amplitudes :math:`a_i` for empty, alpha, beta and
    both, and :math:`\psi = \prod_i a_i`. Outcomes that would leave the sector are
    masked, so :math:`\psi` is normalised and exactly zero outside it. The module
    returns a complex :math:`\log\psi`, with real part :math:`-\infty` there.

    Build it with :meth:`for_molecule`, or from a Hilbert space alone. In the model
    that ``solve(..., accuracy=...)`` builds, each orbital has many small networks, and
    the occupations so far pick one of them.

    Example:
        >>> hilbert = nk.hilbert.SpinOrbitalFermions(
        ...     4, s=1 / 2, n_fermions_per_spin=(2, 2)
        ... )
        >>> state = nk.vqs.FullSumState(hilbert, FermionicARNN(hilbert), seed=0)
        >>> round(float(jnp.linalg.norm(state.to_array(normalize=False))), 12)
        1.0
    """

    hilbert: nk.hilbert.SpinOrbitalFermions
    """Spinless or spin-1/2 fermions, with a fixed particle number."""

    n_parameters: int | None = None
    """An upper bound on the size. ``None`` sizes the network to its sector."""

    head: Head = "signed"
    r"""``"signed"`` for real amplitudes :math:`z / |z|`, which the tree step trains;
    ``"polar"`` for :math:`\sqrt{p}\,e^{i\phi}`, with a softmax :math:`p`."""

    _layout: Layout | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("head", self.head, tuple(N_OUTPUTS))
        _ = self.layout

    @classmethod
    def for_molecule(
        cls,
        molecule: MoleculeLike,
        n_parameters: int | None = None,
        *,
        head: Head = "signed",
        state: int = 0,
    ) -> "FermionicARNN":
        """A network in the irrep and spin parity of the molecule's lowest state.

        A rough calculation finds that sector and decides how wide each orbital's
        network is. It sets the shape only: the weights start random.

        Args:
            molecule: A :class:`netket_irl.Molecule`.
            n_parameters: An upper bound on the size. With ``None``, a sector of up
                to 20,000 basis states gets a network that can hold it exactly, and
                a larger one gets 12,000 parameters.
            head: ``"signed"`` or ``"polar"``.
            state: Which state to prepare for; 0 is the ground state.
        """
        require_choice("head", head, tuple(N_OUTPUTS))
        require_size("state", state, least=0)
        problem = molecule._problem_for(state)
        own = sizing.layout_for_state(problem, state, n_parameters, N_OUTPUTS[head])
        layout = DenseLayout.from_dict(archive.shared(own.to_dict()))
        return cls(molecule.hilbert, n_parameters, head, layout)

    @property
    def layout(self) -> Layout:
        """:meta private:"""
        return self._layout or _default_layout(
            self.hilbert, self.n_parameters, self.head
        )

    def setup(self) -> None:
        """:meta private:"""
        means, spreads = initial_distribution(self.layout, N_OUTPUTS[self.head])
        if self.is_initializing():
            means = drawn_weights(self.make_rng("params"), means, spreads)
        self.weights = {
            name: self.param(name, lambda _, name=name: jnp.asarray(means[name]))
            for name in spreads
        }

    def __call__(self, occupations: jax.Array) -> jax.Array:
        """The logarithm of the amplitude of each configuration."""
        if self.is_initializing():
            # Evaluating one dummy configuration would cost a compilation.
            _ = self.weights
            return jnp.zeros(occupations.shape[:-1], complex)
        return _log_psi(self.layout, self.head, dict(self.weights), occupations)

    def sample(self, key: jax.Array, n_samples: int) -> jax.Array:
        """Independent configurations, drawn exactly from the squared amplitude."""
        reading, sector = self.layout.reading, self.layout.sector
        outputs_at = level_outputs(self.layout, dict(self.weights))
        keys = jax.random.split(key)
        outcomes = jnp.zeros((n_samples, len(reading.order)), jnp.int8)
        state = None
        noise = jax.random.gumbel(keys[0], (len(reading.order), n_samples, 4))
        for level, table in enumerate(reading.transitions):
            following = _following(table, state, n_samples)
            outputs = outputs_at([level], reading.inputs(outcomes, jnp))[:, 0]
            modulus, _ = _conditionals(outputs, following != FORBIDDEN, self.head)
            drawn = (2 * modulus + noise[level]).argmax(axis=1)
            outcomes = outcomes.at[:, level].set(drawn.astype(jnp.int8))
            state = jnp.take_along_axis(following, drawn[:, None], axis=1)[:, 0]
        outcomes = outcomes[:, np.argsort(reading.order)]
        if not sector.spinful:
            return outcomes
        alpha, beta = outcomes & 1, outcomes >> 1
        drawn = jnp.hstack([alpha, beta])
        if sector.spin_parity:
            flip = jax.random.bernoulli(keys[1], shape=(n_samples, 1))
            drawn = jnp.where(flip, jnp.hstack([beta, alpha]), drawn)
        return drawn


@lru_cache(maxsize=32)
def _default_layout(hilbert: Any, n_parameters: int | None, head: str) -> Layout:
    if (
        not isinstance(hilbert, nk.hilbert.SpinOrbitalFermions)
        or hilbert.n_fermions is None
        or hilbert.n_spin_subsectors > 2
    ):
        raise UnsupportedError(
            "FermionicARNN needs SpinOrbitalFermions, spinless or with s=1/2, and with "
            f"n_fermions or n_fermions_per_spin set, but got {hilbert}."
        )
    numbers = tuple(hilbert.n_fermions_per_spin)
    numbers = (hilbert.n_fermions,) if None in numbers else numbers
    sector = Sector(hilbert.n_orbitals, numbers, hilbert.n_spin_subsectors == 2)
    return sizing.layout_for_sector(sector, n_parameters, N_OUTPUTS[head])


def _following(table: np.ndarray, state: jax.Array | None, count: int) -> jax.Array:
    """The automaton's next states. Before the first orbital, `state` is None."""
    # A look-up at a constant index would make XLA fold a table as long as the batch.
    if state is None:
        return jnp.broadcast_to(table[0], (count, 4))
    # FORBIDDEN indexes an appended dead row, which keeps a lost prefix lost.
    return jnp.asarray(np.vstack([table, np.full(4, FORBIDDEN, table.dtype)]))[state]


def _conditionals(
    outputs: jax.Array, allowed: jax.Array, head: str
) -> tuple[jax.Array, jax.Array]:
    """The log modulus and phase of each outcome, with finite gradients throughout."""
    forced = allowed.sum(axis=-1, keepdims=True) == 1
    if head == "polar":
        logits = 2 * outputs[..., :4]
        modulus = nn.log_softmax(jnp.where(allowed, logits, MASKED_LOGIT)) / 2
        phase = jnp.where(forced, 0, outputs[..., 4:])
        return jnp.where(allowed, modulus, -jnp.inf), phase
    masked = outputs * allowed
    flat = forced | (masked == 0).all(axis=-1, keepdims=True)
    masked = jnp.where(flat, allowed, masked)
    total = jnp.where(allowed.any(-1), (masked**2).sum(-1), 1)[..., None]
    modulus = jnp.log(jnp.where(masked == 0, 1, masked**2 / total)) / 2
    return jnp.where(masked == 0, -jnp.inf, modulus), jnp.where(masked < 0, np.pi, 0)


@partial(jax.jit, static_argnums=(0, 1))
def _log_psi(
    layout: Layout, head: str, weights: Parameters, occupations: jax.Array
) -> jax.Array:
    reading, n = layout.reading, layout.sector.n_orbitals
    flat = occupations.reshape(-1, occupations.shape[-1]).astype(jnp.int8)
    outcomes = flat[:, :n] + 2 * flat[:, n:] if layout.sector.spinful else flat
    outcomes, sign, is_paired = reading.encode(outcomes, jnp)

    state, allowed = None, []
    for level, table in enumerate(reading.transitions):
        following = _following(table, state, len(flat))
        allowed.append(following != FORBIDDEN)
        state = jnp.take_along_axis(following, outcomes[:, level, None], axis=1)[:, 0]
    outputs = level_outputs(layout, weights)(range(n), reading.inputs(outcomes, jnp))
    modulus, phase = _conditionals(outputs, jnp.stack(allowed, axis=1), head)

    chosen = outcomes[:, :, None] == np.arange(4)
    modulus = jnp.where(chosen, modulus, 0).sum(axis=(1, 2)) - is_paired * np.log(2) / 2
    phase = jnp.where(chosen, phase, 0).sum(axis=(1, 2)) + np.pi * (sign < 0)
    if head == "signed":
        phase = np.pi * (jnp.round(phase / np.pi) % 2)
    return jax.lax.complex(modulus, phase).reshape(occupations.shape[:-1])
