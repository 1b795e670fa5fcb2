"""What a reader finds in a file: atoms, or integrals."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

Atom = tuple[str, tuple[float, float, float]]
# Before an element, it marks an atom with that basis but no nucleus or electrons.
GHOST = "ghost-"


@dataclass(frozen=True)
class Geometry:
    """Atoms, and what their file says about them; ``None`` where it is silent.

    Attributes:
        atoms: Element symbols as the periodic table spells them, with positions. A
            ghost's symbol is ``"ghost-"`` and its element.
        unit: ``"angstrom"`` or ``"bohr"``.
        charge: The total charge.
        spin: ``n_alpha - n_beta``.
        labels: Each atom's label as typed, such as ``"H1"``, or just ``"H"``; empty
            if no atom has more than its element.
        doubts: Why the file cannot be used as it is, by the argument that settles it.
        is_from_comment: Whether the unit and the charge are those of an XYZ comment.
        named_files: Any other file that had to be read.
    """

    atoms: tuple[Atom, ...]
    unit: str | None = None
    charge: int | None = None
    spin: int | None = None
    labels: tuple[str, ...] = field(default=(), compare=False)
    doubts: dict[str, str] = field(default_factory=dict, compare=False)
    is_from_comment: bool = field(default=False, compare=False)
    named_files: tuple[Path, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class IntegralRecord:
    """A spin-free Hamiltonian in real orthonormal orbitals, as a file gave it.

    Attributes:
        one_body: ``h[p, q]``, symmetric.
        two_body: ``(pq|rs)`` in chemists' order, with all eight symmetries.
        constant: The nuclear repulsion and any core energy.
        n_electrons: ``None`` if the file is silent or holds a placeholder.
        spin: ``n_alpha - n_beta`` as stated, even if impossible; or ``None``.
        orbital_irreps: Labels that combine by XOR, with 0 totally symmetric, if
            the file has labels and the integrals obey them.
        first_irrep: The file's own number for label 0: 1 for Molpro's numbering,
            0 for PySCF's.
        irrep: The state's label that the file asks for, if it asks.
        may_count_from_zero: Whether the labels were read in Molpro's numbering, but
            could well be in PySCF's.
    """

    one_body: np.ndarray
    two_body: np.ndarray
    constant: float
    n_electrons: int | None = None
    spin: int | None = None
    orbital_irreps: tuple[int, ...] | None = None
    first_irrep: int = 1
    irrep: int | None = None
    may_count_from_zero: bool = False
