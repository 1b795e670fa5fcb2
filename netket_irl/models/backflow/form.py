"""The backflow's formula."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from netket_irl.models.backflow.neighbours import Neighbourhoods

# These scale the stored weights, so that all of them move the state about equally. The
# natural gradient's shift and its least norm then favour none of them.
BACKFLOW_SCALE, JASTROW_SCALE = 2.0, 4.0
# An orbital's own weights move less than the common ones, which all samples inform.
OWN_SCALE = 0.5


@dataclass(frozen=True)
class Form:
    """The sizes of a backflow, and the parts of its formula.

    The *features* of a configuration are 1, a sign for each alpha and each beta
    orbital, and each orbital's product of the two. Every orbital has hidden units that
    see the features of its neighbours. For each determinant they give a log weight, and
    for each spin the amounts of the neighbours' rows to add to the orbital's own row.
    """

    n_electrons: tuple[int, int]
    neighbours: Neighbourhoods
    n_hidden: int
    n_determinants: int
    spin_parity: int

    @property
    def n_orbitals(self) -> int:
        """The number of spatial orbitals."""
        return len(self.neighbours.index)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the parameters."""
        n, reach = self.neighbours.index.shape
        hidden = 1 + 3 * reach, self.n_hidden
        output = self.n_hidden, self.n_determinants, 1 + 2 * reach
        return {
            "common_hidden": hidden,
            "common_output": output,
            "hidden": (n, *hidden),
            "jastrow": (1 + 3 * n, 1 + 3 * n),
            "orbitals": (self.n_determinants, n, sum(self.n_electrons)),
            "output": (n, *output),
        }

    @property
    def n_parameters(self) -> int:
        """How many numbers the model stores."""
        return sum(map(math.prod, self.shapes.values()))

    @property
    def jastrow_scale(self) -> float:
        """The factor on the Jastrow matrix."""
        return JASTROW_SCALE / (1 + 3 * self.n_orbitals)

    @property
    def unit_scale(self) -> float:
        """The factor on each hidden unit."""
        return BACKFLOW_SCALE / self.n_hidden**0.5

    @property
    def seen_scales(self) -> np.ndarray:
        """``[orbital, :]``: the factors on the features that its units see."""
        weight = self.neighbours.weight
        return np.hstack([weight[:, :1], weight, weight, weight])

    @partial(jax.jit, static_argnums=0)
    def log_psi(self, parameters: dict, x: jax.Array) -> jax.Array:
        """The sum over the determinants, and over a configuration and its spin flip."""
        images = x.reshape(-1, 1, 2, self.n_orbitals)
        if self.spin_parity:
            images = jnp.concatenate([images, images[:, :, ::-1]], axis=1)
        signs, logs = jax.vmap(jax.vmap(partial(self._terms, parameters)))(images)
        signs *= np.array([[1], [self.spin_parity]], np.int8)[: images.shape[1]]
        top = jax.lax.stop_gradient(logs.max(axis=(1, 2)))
        top = jnp.where(jnp.isfinite(top), top, 0)
        total = (signs * jnp.exp(logs - top[:, None, None])).sum(axis=(1, 2))
        phase = jnp.where(total < 0, jnp.pi, 0).astype(top.dtype)
        return jax.lax.complex(top + jnp.log(abs(total)), phase).reshape(x.shape[:-1])

    def _terms(self, parameters: dict, filled: jax.Array) -> tuple[Any, Any]:
        """The sign and the log of each determinant, for ``[spin, orbital]``."""
        hidden, output = (
            parameters[f"common_{name}"] + OWN_SCALE * parameters[name]
            for name in ("hidden", "output")
        )
        index, n, dtype = self.neighbours.index, self.n_orbitals, output.dtype
        weight = self.neighbours.weight.astype(dtype)
        alpha, beta = 2 * filled.astype(dtype) - 1
        z = jnp.concatenate([jnp.ones(1, dtype), alpha, beta, alpha * beta])
        seen = np.hstack([0 * index[:, :1], *(1 + k * n + index for k in range(3))])
        inputs = jnp.einsum(
            "pf,pfh->ph", z[seen] * self.seen_scales.astype(dtype), hidden
        )
        units = self.unit_scale * inputs / jnp.sqrt(1 + inputs * inputs)
        amounts = jnp.einsum("ph,phdr->dpr", units, output)
        jastrow = self.jastrow_scale * z @ parameters["jastrow"] @ z
        signs, logs = 1, amounts[..., 0] @ weight[:, 0] / 2 + jastrow
        columns = jnp.split(parameters["orbitals"], self.n_electrons[:1], axis=2)
        for own, lent, orbitals in zip(
            filled, jnp.split(amounts[..., 1:], 2, 2), columns
        ):
            rows = orbitals + jnp.einsum(
                "dpr,dpre->dpe", lent * weight, orbitals[:, index]
            )
            below = jnp.cumsum(own.astype(int)) <= np.arange(rows.shape[2])[:, None]
            sign, log = jnp.linalg.slogdet(rows[:, below.sum(axis=1)])
            signs, logs = signs * sign, logs + log
        return signs, logs
