"""The spinor backflow's shape and parameters, for NumPy and JAX alike."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from netket.utils import HashableArray

from netket_irl.models.spinor.kernel import N_INNER

# These scale the stored parameters, so that all of them move the state about equally.
HIDDEN_SCALE, OUTPUT_SCALE, JASTROW_SCALE, ORBITAL_SCALE = 2.0, 1.2, 0.3, 0.3
MIXING_SCALE = 1.0
# The first spread of a hidden weight, from the nearest neighbour to the furthest, and
# that of the first backflow, at which no amplitude is 0 and the start is kept.
FIRST_HIDDEN, FIRST_BACKFLOW = (0.375, 0.125), 0.008
# A ramp bends further out, so its inputs begin so many times as large.
RAMP_SPREAD = 1.5


class Layers(NamedTuple):
    """The weights that the formula takes."""

    hidden: Any  # [owner, neighbour, state, unit]
    output: Any  # [owner, the bias and then each unit, each neighbour and the weight]
    jastrow: Any  # [feature, site, site]
    orbitals: Any  # [mode, column]
    pairing: Any  # [mode, mode], or None for a determinant
    embedding: Any  # [neighbour, state, inner unit], or None without an inner layer
    mixing: Any  # [neighbour, inner unit, unit], or None


@dataclass(frozen=True)
class SpinorForm:
    """All but the parameters. A *mode* is a site and a spin, in NetKet's order.

    Attributes:
        start: ``[mode, electron]``, orthonormal: the orbitals at zero parameters.
            A Pfaffian has only those of its unpaired electrons.
        neighbours: ``[site, :]``, itself first; -1 where there is none.
        phases: The factor on each neighbour's row.
        pairs: ``[site, site]``: which Jastrow weight a pair takes.
        owners: For each site or each mode, which own weights it adds to the common
            ones. If all are 0, there are none.
        n_hidden: The units of the layer.
        free_orbitals: Whether each entry of the orbitals is a parameter. If not, they
            keep the start's symmetries.
        images: ``[image, mode]``: the permutations that are summed over.
        characters: The factor on each.
        of_holes: Whether the determinant is that of the empty modes. All of the above
            then describes holes, as does the pairing.
        pairing: ``[mode, mode]``, antisymmetric: a Pfaffian's at zero parameters.
        n_paired: How many electrons it holds.
        inner_reach: The neighbours that an inner layer sees and feeds; 0 without one.
        has_ramps: Whether the hidden units are smooth ramps, as the inner ones are, or
            level off on both sides.
    """

    start: HashableArray
    neighbours: HashableArray
    phases: HashableArray
    pairs: HashableArray
    owners: HashableArray
    n_hidden: int
    free_orbitals: bool
    images: HashableArray
    characters: HashableArray
    of_holes: bool
    pairing: HashableArray | None = None
    n_paired: int = 0
    inner_reach: int = 0
    has_ramps: bool = False

    @classmethod
    def of(cls, values: Any) -> "SpinorForm":
        """From plain values and arrays, by name."""
        given = [values.get(entry.name, entry.default) for entry in fields(cls)]
        return cls(*(HashableArray(np.array(x)) if np.ndim(x) else x for x in given))

    def to_dict(self) -> dict[str, Any]:
        """What :meth:`of` takes."""
        given = {
            entry.name: x
            for entry in fields(self)
            if np.ndim(x := getattr(self, entry.name)) or x != entry.default
        }
        return {k: np.asarray(x) if np.ndim(x) else x for k, x in given.items()}

    @cached_property
    def is_complex(self) -> bool:
        """Whether the amplitudes are. Such parameters then have a last axis of 2."""
        arrays = self.start, self.phases, self.characters, self.pairing
        return any(x is not None and x.dtype.kind == "c" for x in arrays)

    @property
    def n_carriers(self) -> int:
        """The electrons, or the holes."""
        return self.start.shape[1] + self.n_paired

    @property
    def cost(self) -> float:
        """About an amplitude's time, over that of one plain determinant."""
        algebra = 1.0 if self.pairing is None else 2.0
        return self.images.shape[0] * algebra * (2.5 if self.inner_reach else 1.0)

    def carriers(self, x: Any) -> Any:
        """Whether each mode has a row in the determinant, and back to occupations."""
        return (x > 0) != self.of_holes

    def is_negated(self, carriers: Any) -> Any:
        """Jacobi's sign between a minor of a unitary matrix and its complement."""
        return self.of_holes & (carriers[..., 1::2].sum(axis=-1) % 2 == 1)

    @cached_property
    def site(self) -> np.ndarray:
        """That of each mode."""
        return np.arange(self.start.shape[0]) % self.neighbours.shape[0]

    @cached_property
    def present(self) -> np.ndarray:
        """``[mode, neighbour]``: whether there is one."""
        return np.asarray(self.neighbours)[self.site] >= 0

    @cached_property
    def near(self) -> np.ndarray:
        """``[mode, neighbour]``: modes of the same spin; itself for an absent one."""
        modes = np.arange(len(self.site))[:, None]
        others = np.asarray(self.neighbours)[self.site] + modes - self.site[:, None]
        return np.where(self.present, others, modes)

    @cached_property
    def links(self) -> np.ndarray:
        """``[mode, :]``: the factor on each amount, and 1 for the log weight."""
        phases = np.asarray(self.phases)[self.site] * self.present
        return np.pad(phases, ((0, 0), (0, 1)), constant_values=1)

    @cached_property
    def owner(self) -> np.ndarray:
        """That of each mode."""
        return np.resize(np.asarray(self.owners), len(self.site))

    @cached_property
    def pair_scales(self) -> np.ndarray:
        """The factor on each Jastrow weight."""
        return JASTROW_SCALE * np.bincount(np.ravel(self.pairs)) ** -0.25

    @cached_property
    def _mode_classes(self) -> np.ndarray:
        """``[mode, mode]``: by the class of the sites, and whether the spins differ."""
        spin = np.arange(len(self.site)) // self.neighbours.shape[0]
        labels = 2 * np.asarray(self.pairs)[np.ix_(self.site, self.site)]
        return labels + (spin[:, None] != spin)

    @cached_property
    def pairing_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """``[mode, mode]``: each entry's parameter, and the factor on it.

        Unless they are free, one scales a class of entries. So the gap's and the
        order's parts of the pairing change at each distance, and keep their symmetry.
        """
        start, modes = np.asarray(self.pairing), np.arange(len(self.site))
        if self.free_orbitals:
            low, high = np.minimum.outer(modes, modes), np.maximum.outer(modes, modes)
            labels = (high * (high - 1) // 2 + low) * (low < high)
            return labels, self.orbital_scale * np.sign(modes - modes[:, None])
        labels = np.unique(self._mode_classes, return_inverse=True)[1]
        sizes = np.bincount(labels.ravel(), abs(start.ravel()) ** 2) ** 0.5
        return labels, start * self._move_factors(sizes)[labels]

    def _move_factors(self, sizes: np.ndarray) -> np.ndarray:
        # A class in which the start vanishes must not be blown up from rounding.
        n = self.neighbours.shape[0]
        return ORBITAL_SCALE * n**0.25 / np.maximum(sizes, 0.01)

    @cached_property
    def orbital_moves(self) -> np.ndarray:
        """``[parameter, mode * electron]``, if the orbitals are not free.

        Each scales one class of the start's density matrix, and so keeps every symmetry
        of the start, in any gauge.
        """
        start, labels = np.asarray(self.start), self._mode_classes
        density = start @ start.conj().T
        moves = np.array([density * (labels == x) @ start for x in np.unique(labels)])
        moves = (moves - density @ moves).reshape(len(moves), -1)
        return moves * self._move_factors(np.linalg.norm(moves, axis=1, keepdims=True))

    @property
    def orbital_scale(self) -> float:
        """The factor on free orbitals' parameters."""
        return ORBITAL_SCALE * (self.n_carriers / self.neighbours.shape[0]) ** 0.5

    @property
    def output_scale(self) -> float:
        """The factor on the output layer's parameters."""
        return OUTPUT_SCALE / self.n_hidden**0.5

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the parameters."""
        reach, parts = self.neighbours.shape[1], (2,) if self.is_complex else ()
        is_free = self.free_orbitals or not self.start.shape[1]
        free = self.start.shape if is_free else self.orbital_moves.shape[:1]
        shapes = {
            "hidden": (reach, 4, self.n_hidden),
            "jastrow": (3, len(self.pair_scales)),
            "orbitals": (*free, *parts),
            "output": (1 + self.n_hidden, reach + 1, *parts),
        }
        if n_owners := self.owner.any() and int(self.owner.max()) + 1:
            shapes |= {f"own_{x}": (n_owners, *shapes[x]) for x in ("hidden", "output")}
        if not self.start.shape[1]:
            del shapes["orbitals"]
        if self.pairing is not None:
            shapes["pairing"] = (int(self.pairing_moves[0].max()) + 1, *parts)
        if self.inner_reach:
            shapes["embedding"] = (self.inner_reach, 4, N_INNER)
            shapes["mixing"] = (self.inner_reach, N_INNER, self.n_hidden)
        return shapes

    @property
    def n_parameters(self) -> int:
        """How many numbers the model stores."""
        return sum(map(math.prod, self.shapes.values()))

    @property
    def first_spreads(self) -> dict[str, np.ndarray]:
        """Those of the first parameters, which are normal about 0."""
        spreads = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for name in spreads.keys() & {"hidden", "embedding"}:
            by_neighbour = np.linspace(*FIRST_HIDDEN, len(spreads[name]))
            by_neighbour *= RAMP_SPREAD if self.has_ramps or name != "hidden" else 1
            spreads[name] += by_neighbour[:, None, None] / HIDDEN_SCALE
        spreads["output"] += FIRST_BACKFLOW / OUTPUT_SCALE
        return spreads

    def layers(self, parameters: Any) -> Layers:
        """The weights that these parameters stand for."""

        def value(name: str) -> Any:
            x = parameters[name]
            is_split = self.is_complex and not name.endswith("hidden")
            return x[..., 0] + 1j * x[..., 1] if is_split else x

        hidden, output = (
            value(x)[None] + (value(f"own_{x}") if self.owner.any() else 0)
            for x in ("hidden", "output")
        )
        own_row = np.zeros(output.shape[1:])
        own_row[0, 0] = 1
        pairing = embedding = mixing = None
        if "orbitals" not in self.shapes:
            change = 0
        elif self.free_orbitals:
            change = self.orbital_scale * value("orbitals")
        else:
            change = (value("orbitals") @ self.orbital_moves).reshape(self.start.shape)
        if self.pairing is not None:
            labels, factors = self.pairing_moves
            pairing = value("pairing")[labels] * factors + np.asarray(self.pairing)
        if self.inner_reach:
            embedding = HIDDEN_SCALE * parameters["embedding"]
            mixing = MIXING_SCALE * parameters["mixing"]
        return Layers(
            HIDDEN_SCALE * hidden,
            self.output_scale * output + own_row,
            (parameters["jastrow"] * self.pair_scales)[:, np.asarray(self.pairs)],
            change + np.asarray(self.start),
            pairing,
            embedding,
            mixing,
        )
