"""The shape of a network: its sector, orbital order and widths."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from netket_irl.fock.sector import Sector

Array = Any


class Encoded(NamedTuple):
    """Determinants as the network reads them.

    Attributes:
        outcomes: In the network's order, flipped so that the first open shell is alpha.
        sign: Takes the network's amplitude to NetKet's fermion order and spin.
        is_paired: Whether the determinant shares its basis state with its spin flip.
    """

    outcomes: Array
    sign: Array
    is_paired: Array


@dataclass(frozen=True)
class Layout:
    """One small network for each orbital that has a choice to make.

    The inputs of a level are a constant 1, then for each earlier orbital whether its
    alpha and its beta occupation differ from the reference.

    Attributes:
        sector: The amplitude is zero outside it.
        order: The orbitals, in the order in which they are read.
        reference: The outcomes of the reference determinant, in that order.
        fan_out: For each level and input, how many hidden units the input feeds,
            counted from the first. The constant feeds them all. A level without a
            choice has no entries.
        total_spin: The pinned ``2 S``, which the tree step enforces.
    """

    sector: Sector
    order: tuple[int, ...]
    reference: tuple[int, ...]
    fan_out: tuple[tuple[int, ...], ...]
    total_spin: int | None = None

    @cached_property
    def levels(self) -> list[int]:
        """The levels that have parameters."""
        return [level for level, fan in enumerate(self.fan_out) if fan]

    @cached_property
    def widths(self) -> list[int]:
        """The number of hidden units at each of those levels."""
        return [self.fan_out[level][0] for level in self.levels]

    @cached_property
    def connections(self) -> list[np.ndarray]:
        """For each of those levels, which ``(input, unit)`` weights exist."""
        return [
            np.arange(width) < np.array(self.fan_out[level])[:, None]
            for level, width in zip(self.levels, self.widths)
        ]

    @cached_property
    def transitions(self) -> np.ndarray:
        """The sector's automaton, in this order."""
        return self.sector.transitions(self.order)

    def n_parameters(self, n_outputs: int = 4) -> int:
        """The number of weights, with `n_outputs` outputs a level."""
        return sum(sum(fan) + n_outputs * (fan[0] + 1) for fan in self.fan_out if fan)

    def encode(self, outcomes: Array, xp: Any = np) -> Encoded:
        """Prepare outcomes, given in orbital order, with NumPy or ``jax.numpy``."""
        outcomes = outcomes[:, np.array(self.order)]
        sign = xp.ones(len(outcomes), np.int8)
        is_paired = xp.zeros(len(outcomes), bool)
        if self.sector.spin_parity:
            single = (outcomes == 1) | (outcomes == 2)
            is_paired = single.any(axis=1)
            first = xp.take_along_axis(outcomes, single.argmax(axis=1)[:, None], axis=1)
            flip = first == 2
            outcomes = xp.where(flip & single, 3 - outcomes, outcomes)
            sign = xp.where(flip[:, 0], self.sector.spin_parity, sign)
        # Amplitudes vary most smoothly with each orbital's alpha and beta adjacent.
        place = np.add.outer(self.order, [0, self.sector.n_orbitals]).ravel()
        swapped = np.triu(place[:, None] > place).astype(np.float32)
        bits = _spin_orbitals(outcomes, xp).astype(np.float32)
        crossings = ((bits @ swapped) % 2 * bits).sum(axis=1)
        return Encoded(outcomes, xp.where(crossings % 2 > 0, -sign, sign), is_paired)

    def inputs(self, outcomes: Array, xp: Any = np) -> Array:
        """The binary inputs. Level ``i`` reads the first ``1 + 2 i`` columns."""
        changes = _spin_orbitals(outcomes ^ np.array(self.reference, np.int8), xp)
        return xp.concatenate([xp.ones_like(changes[:, :1]), changes], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for a file."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Layout":
        """The layout that :meth:`to_dict` described."""

        def frozen(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: frozen(entry) for key, entry in value.items()}
            return tuple(map(frozen, value)) if isinstance(value, list) else value

        fields = frozen(stored)
        return cls(Sector(**fields.pop("sector")), **fields)


def _spin_orbitals(outcomes: Array, xp: Any) -> Array:
    both = xp.stack([outcomes & 1, outcomes >> 1], axis=2)
    return both.reshape(len(outcomes), 2 * outcomes.shape[1])
