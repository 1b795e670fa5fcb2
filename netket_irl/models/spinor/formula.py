"""The spinor backflow's formula in JAX, in the precision of the weights that it gets.

A *term* is one image of one configuration, as a sign and the logarithm of its size.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from netket_irl.models.spinor.form import Layers, SpinorForm
from netket_irl.models.spinor.kernel import FEATURES
from netket_irl.models.spinor.pfaffian import log_pfaffian


@dataclass(frozen=True)
class Formula:
    """`filled` says for each mode of one configuration whether it has a carrier."""

    form: SpinorForm

    @cached_property
    def images(self) -> np.ndarray:
        """``[image, mode]``."""
        return np.asarray(self.form.images, np.int32)

    @property
    def n_sites(self) -> int:
        """Those of the lattice."""
        return self.form.neighbours.shape[0]

    @partial(jax.jit, static_argnums=0)
    def log_psi(self, layers: Layers, characters: Any, x: jax.Array) -> jax.Array:
        """On ``[configuration, mode]``."""
        filled, images = self.form.carriers(x), jnp.arange(len(self.images))
        over_images = jax.vmap(self.term, (None, None, 0))
        terms = jax.vmap(over_images, (None, 0, None))(layers, filled, images)
        return self.summed(characters, filled, *terms)

    def summed(self, characters: Any, filled: Any, signs: Any, logs: Any) -> jax.Array:
        """``log psi``, from terms ``[..., image]``."""
        top = jax.lax.stop_gradient(logs.max(axis=-1))
        top = jnp.where(jnp.isfinite(top), top, 0)
        total = (characters * signs * jnp.exp(logs - top[..., None])).sum(axis=-1)
        total = jnp.where(self.form.is_negated(filled), -total, total)
        return top + jnp.log(total + 0j)

    def term(self, layers: Layers, filled: jax.Array, image: jax.Array) -> tuple:
        """Its sign and its log."""
        mixing, weights, jastrow = self.parts(layers, filled, image)
        rows = mixing @ layers.orbitals
        if layers.pairing is None:
            return times(jnp.linalg.slogdet(rows), weights.sum() + jastrow)
        square = mixing @ layers.pairing @ mixing.T
        corner = jnp.zeros((rows.shape[1],) * 2, rows.dtype)
        bordered = jnp.block([[square, rows], [-rows.T, corner]])
        return times(log_pfaffian(bordered), weights.sum() + jastrow)

    def parts(self, layers: Layers, filled: jax.Array, image: jax.Array) -> tuple:
        """:meth:`mixing` for all carriers, and the log of the Jastrow factor."""
        state, modes = self.state(filled, image), first(filled, self.form.n_carriers)
        return *self.mixing(layers, state, modes, image), self.jastrow(layers, state)

    def state(self, filled: jax.Array, image: jax.Array) -> jax.Array:
        """Of each mode in the image: its occupation, plus twice the other spin's."""
        moved = filled[jnp.asarray(np.argsort(self.images), np.int32)[image]]
        moved = jnp.pad(moved.astype(np.int8), (0, 2 * self.n_sites - len(moved)))
        return moved + 2 * jnp.roll(moved, self.n_sites)

    def jastrow(self, layers: Layers, state: jax.Array) -> jax.Array:
        """The logarithm of its factor."""
        features = jnp.asarray(FEATURES)[:, state[: self.n_sites]]
        return (jnp.einsum("cp,cpq->cq", features, layers.jastrow) * features).sum()

    def mixing(
        self, layers: Layers, state: jax.Array, chosen: jax.Array, image: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """For some modes' carriers: the amount of each mode's row, and a log weight."""
        form, modes = self.form, jnp.asarray(self.images)[image, chosen]
        every, near = np.arange(len(form.site)), jnp.asarray(form.near, np.int32)
        present, is_tied = jnp.asarray(form.present)[..., None], not form.owner.any()

        def seen(at: Any) -> jax.Array:
            is_state = state[near[at]][..., None] == np.arange(4, dtype=np.int8)
            return (is_state & present[at]).astype(layers.hidden.dtype)

        # Own weights take less to apply to all modes than to gather.
        at = modes if is_tied else every
        hidden, output = (x[0] if is_tied else x[form.owner] for x in layers[:2])
        inputs = jnp.einsum("...rs,...rsh->...h", seen(at), hidden)
        if reach := form.inner_reach:
            inner = jnp.einsum("mrs,rsj->mj", seen(every)[:, :reach], layers.embedding)
            inner = _activated(inner, True)[near[at, :reach]] * present[at, :reach]
            inputs += jnp.einsum("mrj,rjh->mh", inner, layers.mixing)
        units = _activated(inputs, form.has_ramps)
        amounts = jnp.einsum("...h,...hr->...r", units, output[..., 1:, :])
        links = form.links.astype(output.dtype)
        amounts = (output[..., 0, :] + amounts) * jnp.asarray(links)[at]
        amounts = amounts if is_tied else amounts[modes]
        is_lent = near[modes][..., None] == every.astype(np.int32)
        return jnp.where(is_lent, amounts[:, :-1, None], 0).sum(axis=1), amounts[:, -1]


def first(is_chosen: jax.Array, count: int) -> jax.Array:
    """The places of the first so many; the last place, once there are no more."""
    ranks = jnp.cumsum(is_chosen[:-1], dtype=np.int32)
    return (ranks <= np.arange(count, dtype=np.int32)[:, None]).sum(1, dtype=np.int32)


def times(term: tuple, exponent: Any) -> tuple:
    """A term times the exponential of a real or complex number."""
    sign, log = term
    if jnp.iscomplexobj(exponent):
        sign *= jnp.exp(1j * exponent.imag)
    return sign, log + exponent.real


def _activated(x: jax.Array, is_ramp: bool) -> jax.Array:
    radius = jnp.sqrt(1 + x * x)
    return (x + radius) / 2 if is_ramp else x / radius
