"""How a network reads determinants, and the shape of a dense one."""

from dataclasses import asdict, dataclass, replace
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
class Reading:
    """How a network reads determinants, whatever it then computes.

    The inputs of a level are a constant 1, then for each earlier orbital whether its
    alpha and its beta occupation differ from the reference.

    Attributes:
        sector: The amplitude is zero outside it.
        order: The orbitals, in the order in which they are read.
        reference: The outcomes of the reference determinant, in that order.
        total_spin: The pinned ``2 S``, which the tree step enforces.
    """

    sector: Sector
    order: tuple[int, ...]
    reference: tuple[int, ...]
    total_spin: int | None = None

    @classmethod
    def around(
        cls, sector: Sector, order: Any, leading: np.ndarray, total_spin: int | None
    ) -> "Reading":
        """The reading whose reference has the outcomes `leading`, in orbital order."""
        bare = cls(sector, tuple(map(int, order)), (), total_spin)
        reference = bare.encode(leading[None]).outcomes[0]
        return replace(bare, reference=tuple(reference.tolist()))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Reading":
        """The reading of a stored layout."""
        order, reference = tuple(stored["order"]), tuple(stored["reference"])
        return cls(
            Sector.from_dict(stored["sector"]), order, reference, stored["total_spin"]
        )

    @cached_property
    def transitions(self) -> np.ndarray:
        """The sector's automaton, in this order."""
        return self.sector.transitions(self.order)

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


class HasReading:
    """What every kind of layout tells of its reading."""

    reading: Reading

    @property
    def sector(self) -> Sector:
        """The amplitude is zero outside it."""
        return self.reading.sector

    @property
    def total_spin(self) -> int | None:
        """The pinned ``2 S``, if any."""
        return self.reading.total_spin


@dataclass(frozen=True)
class DenseLayout(HasReading):
    """One small network for each orbital that has a choice to make.

    Attributes:
        reading: The sector, and how its determinants become inputs.
        fan_out: For each level and input, how many hidden units the input feeds,
            counted from the first. The constant feeds them all. A level without a
            choice has no entries.
    """

    reading: Reading
    fan_out: tuple[tuple[int, ...], ...]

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

    def n_parameters(self, n_outputs: int = 4) -> int:
        """The number of weights, with `n_outputs` outputs a level."""
        return sum(sum(fan) + n_outputs * (fan[0] + 1) for fan in self.fan_out if fan)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for a file."""
        return asdict(self.reading) | {"fan_out": self.fan_out}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "DenseLayout":
        """The layout that :meth:`to_dict` described."""
        return cls(Reading.from_dict(stored), tuple(map(tuple, stored["fan_out"])))


def _spin_orbitals(outcomes: Array, xp: Any) -> Array:
    both = xp.stack([outcomes & 1, outcomes >> 1], axis=2)
    return both.reshape(len(outcomes), 2 * outcomes.shape[1])
