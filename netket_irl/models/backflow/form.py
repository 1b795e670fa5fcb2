"""The backflow's formula, for NumPy and JAX alike."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from netket_irl.models.backflow.neighbours import Neighbourhoods

# These scale the stored weights, so that all of them move the state about equally. The
# natural gradient's shift and its least norm then favour none of them.
BACKFLOW_SCALE, JASTROW_SCALE = 2.0, 4.0
# An orbital's own weights move less than the common ones, which all samples inform.
OWN_SCALE = 0.5


class Stages(NamedTuple):
    """What the formula computes. A *case* is one image of one configuration."""

    features: Any  # [case, feature]
    seen: Any  # [orbital, case, feature of a neighbour]
    inputs: Any  # [orbital, case, unit]
    units: Any  # [orbital, case, unit]
    occupied: list  # for each spin, indexes [case, determinant, orbital]
    matrices: list  # for each spin [case, determinant, electron, column]
    signs: Any  # [configuration, term]
    logs: Any  # [configuration, term]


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
    def image_signs(self) -> tuple[int, ...]:
        """The factor of a configuration's own term, and of any for its spin flip."""
        return (1, self.spin_parity) if self.spin_parity else (1,)

    @property
    def spin_columns(self) -> tuple[slice, slice]:
        """Where each spin's columns lie among those of the orbitals."""
        return slice(self.n_electrons[0]), slice(self.n_electrons[0], None)

    @property
    def jastrow_scale(self) -> float:
        """The factor on the Jastrow matrix."""
        return JASTROW_SCALE / (1 + 3 * self.n_orbitals)

    @property
    def unit_scale(self) -> float:
        """The factor on each hidden unit."""
        return BACKFLOW_SCALE / self.n_hidden**0.5

    @cached_property
    def seen_features(self) -> np.ndarray:
        """``[orbital, :]``: the places of the features that its units see."""
        index, n = self.neighbours.index, self.n_orbitals
        return np.hstack([0 * index[:, :1], *(1 + k * n + index for k in range(3))])

    @cached_property
    def seen_scales(self) -> np.ndarray:
        """The factors on those features."""
        weight = self.neighbours.weight
        return np.hstack([weight[:, :1], weight, weight, weight])

    @property
    def weight_scales(self) -> np.ndarray:
        """For each orbital, the factor on its part of the log weights."""
        return self.neighbours.weight[:, 0] / 2

    def merged(self, parameters: Any) -> dict[str, Any]:
        """The weights that the other methods take, with the common ones added in."""
        return {
            "hidden": parameters["common_hidden"] + OWN_SCALE * parameters["hidden"],
            "jastrow": parameters["jastrow"],
            "orbitals": parameters["orbitals"],
            "output": parameters["common_output"] + OWN_SCALE * parameters["output"],
        }

    def lent_rows(self, orbitals: Any) -> Any:
        """``[orbital, determinant, neighbour, column]``, each times its weight."""
        weight = self.neighbours.weight.astype(orbitals.dtype)[:, :, None]
        return (orbitals[:, self.neighbours.index] * weight).swapaxes(0, 1)

    def responses(self, xp: Any, parameters: Any) -> Any:
        """``[orbital, unit, determinant, :]``: what a unit adds to the log weight,
        and then to each column of its orbital's row."""
        output, lent = parameters["output"], self.lent_rows(parameters["orbitals"])
        amounts = xp.split(output[..., 1:].swapaxes(1, 2), 2, axis=-1)
        rows = [a @ lent[..., own] for a, own in zip(amounts, self.spin_columns)]
        scales = self.weight_scales.astype(output.dtype)
        weights = scales[:, None, None, None] * output[..., :1]
        return xp.concatenate([weights, *(x.swapaxes(1, 2) for x in rows)], axis=-1)

    def unit_slopes(self, inputs: np.ndarray) -> np.ndarray:
        """The derivatives of the hidden units."""
        squares = 1 + inputs * inputs
        return self.unit_scale / (squares * np.sqrt(squares))

    def stages(self, xp: Any, parameters: Any, x: Any) -> Stages:
        """The terms of the sum for configurations `x`, and all that leads to them."""
        n, count = self.n_orbitals, self.n_determinants
        x = x.reshape(-1, 1, 2, n)
        x = xp.concatenate([x, x[:, :, ::-1]], axis=1) if self.spin_parity else x
        images = x.reshape(-1, 2, n)
        alpha, beta = (2 * images.astype(parameters["output"].dtype) - 1).swapaxes(0, 1)
        z = xp.concatenate([xp.ones_like(alpha[:, :1]), alpha, beta, alpha * beta], 1)

        seen = z[:, self.seen_features] * self.seen_scales.astype(z.dtype)
        seen = seen.swapaxes(0, 1)
        inputs = seen @ parameters["hidden"]
        units = self.unit_scale * inputs / xp.sqrt(1 + inputs * inputs)
        added = units @ self.responses(xp, parameters).reshape(n, self.n_hidden, -1)
        added = added.reshape(n, len(z), count, -1).transpose(1, 2, 0, 3)
        pairs = (z @ parameters["jastrow"] * z).sum(axis=1, keepdims=True)
        logs = added[..., 0].sum(axis=2) + self.jastrow_scale * pairs
        signs = xp.tile(xp.asarray(self.image_signs), len(x))[:, None]

        rows, occupied, matrices = parameters["orbitals"] + added[..., 1:], [], []
        cases = xp.arange(len(z))[:, None, None]
        for spin, own in enumerate(self.spin_columns):
            below = xp.cumsum(images[:, spin].astype(int), axis=-1)[:, None]
            electrons = xp.arange(self.n_electrons[spin])[:, None]
            filled = (below <= electrons).sum(axis=-1)[:, None]
            occupied.append((cases, xp.arange(count)[:, None], filled))
            matrices.append(rows[..., own][occupied[-1]])
            sign, log = xp.linalg.slogdet(matrices[-1])
            signs, logs = signs * sign, logs + log
        terms = signs.reshape(len(x), -1), logs.reshape(len(x), -1)
        return Stages(z, seen, inputs, units, occupied, matrices, *terms)
