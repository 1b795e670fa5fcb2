"""Integrals, electron numbers and pins: the problem that every engine is given."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import ao2mo
from scipy.sparse.csgraph import connected_components

from netket_irl.errors import UnsupportedError
from netket_irl.fock import symmetry
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.lattice import (
    ROUNDING,
    LatticeIntegrals,
    LatticeModel,
    lattice_in,
)
from netket_irl.selected_ci.problem import Problem

# In a system's origin: its orbitals over those of the caller, if a solver chose them.
CALLER = "caller_rotation"
# In a system's origin: true if it came as a NetKet operator, in units of its own.
LATTICE = "is_lattice"
# In a system's origin: a linear molecule's pinned ``label``, its ``|M|`` as ``axial``,
# and the ``generator`` of the rotation. ``is_handled`` once `solve` has taken it up.
LINEAR_PIN = "linear_pin"


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian in active orbitals, with its labels and its origin.

    Attributes:
        integrals: In the active orbitals.
        n_electrons: The active ``(n_alpha, n_beta)``; ``(n,)`` without spin.
        orbital_irreps: A label for each active orbital.
        irrep_names: The name of each label; empty if the input gave no labels.
        group: The point group, if known.
        implied_irrep: That of the reference determinant, or the one a file asks for.
        irrep: The pinned label, if any.
        total_spin: The pinned ``2 S``, if any.
        origin: What is known of ``atoms`` (in angstrom), ``basis``, ``orbitals`` (all
            of them, over the basis), ``n_core``, ``hf_energy``, ``dipole_integrals``
            and ``core_dipole`` (of the nuclei and the core, in atomic units),
            the basis ``functions``, MP2's ``truncation_correction``,
            and the ``rotation`` that has turned the active orbitals since.
        graph: The caller's NetKet graph, whose nodes are the caller's orbitals.
        uncut: The whole basis that `natural_orbitals` was cut from. No file holds it.
    """

    integrals: Integrals
    n_electrons: tuple[int, int]
    orbital_irreps: tuple[int, ...]
    irrep_names: tuple[str, ...]
    group: str | None
    implied_irrep: int
    irrep: int | None = None
    total_spin: int | None = None
    origin: dict[str, Any] = field(default_factory=dict)
    graph: Any = None
    uncut: Any = None

    @cached_property
    def lattice(self) -> LatticeModel | None:
        """The same Hamiltonian as hopping and a repulsion, if it has that form."""
        graph = None if CALLER in self.origin else self.graph
        return lattice_in(self.integrals, self.n_electrons, graph)

    @property
    def beyond_integrals(self) -> str | None:
        """What it has that dense integrals cannot hold, in words."""
        own = self.integrals
        return (
            own.lattice.beyond_integrals if isinstance(own, LatticeIntegrals) else None
        )

    @cached_property
    def problem(self) -> Problem:
        """The search for its states, which remembers what it has found."""
        if (pin := self.origin.get(LINEAR_PIN)) and not pin.get("is_handled"):
            raise UnsupportedError(
                f"Only solve, solve_states and scan can keep to irrep={pin['label']!r}."
                " Use them, or name an abelian irrep."
            )
        pins = (self.implied_irrep, self.irrep, self.total_spin)
        return Problem(self.integrals, self.n_electrons, self.orbital_irreps, *pins)

    def require_integrals(self, who: str, fix: str) -> None:
        """Raise if there are no dense integrals, on behalf of one `who` needs them."""
        if obstacle := self.beyond_integrals:
            raise UnsupportedError(
                f"{who} needs dense integrals, which a lattice with {obstacle} lacks. "
                + fix
            )

    @property
    def pin(self) -> str | None:
        """What is pinned that a model must keep to, in words."""
        if self.total_spin is not None:
            return "total spin"
        return "irrep" if self.irrep is not None and any(self.orbital_irreps) else None

    def refuse_pin(self, who: str, fix: str) -> None:
        """Raise if anything is pinned, on behalf of one `who` cannot keep to it."""
        if self.pin:
            raise UnsupportedError(f"{who} cannot keep to a pinned {self.pin}. {fix}")

    @property
    def unit(self) -> str:
        """What follows an energy in a message: nothing, for an operator's own units."""
        return "" if self.origin.get(LATTICE) else " Ha"

    @property
    def exact_name(self) -> str:
        """What its users call the exact solution."""
        return "the ground state" if self.origin.get(LATTICE) else "FCI"

    def to_dict(self) -> dict[str, Any]:
        """Arrays and plain values, for a file or another process."""
        stored = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        del stored["uncut"]
        own: Any = self.integrals
        names: tuple[str, ...] = "one_body", "two_body", "constant"
        if isinstance(own, LatticeIntegrals):
            own, names = own.lattice, ("hopping", "repulsion", "constant")
            names += ("spin_field",) * (own.spin_field is not None)
        if stored.pop("graph") is not None:
            # Only now, so that reading a molecule loads no NetKet.
            from netket_irl.hamiltonian.graphs import graph_to_dict

            stored["graph"] = graph_to_dict(self.graph)
        return stored | {"integrals": {x: getattr(own, x) for x in names}}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "System":
        """The system that :meth:`to_dict` described."""
        values: Any = {k: tuple(v) if type(v) is list else v for k, v in stored.items()}
        if "hopping" in (arrays := stored["integrals"]):
            lattice = LatticeModel(**arrays, n_fermions=values["n_electrons"])
            lattice.hopping.flags.writeable = lattice.repulsion.flags.writeable = False
            values["integrals"] = LatticeIntegrals(lattice)
        else:
            values["integrals"] = symmetrised(**arrays)
        if "graph" in stored:
            from netket_irl.hamiltonian.graphs import graph_from_dict

            n_sites = values["integrals"].n_orbitals
            values["graph"] = graph_from_dict(stored["graph"], n_sites)
        return cls(**values)


def labelled(
    integrals: Integrals,
    n_electrons: tuple[int, int],
    labels: tuple[int, ...],
    names: tuple[str, ...],
    group: str | None,
) -> System:
    """Keep labels that the integrals nearly obey; without any, look for symmetry."""
    integrals = with_exact_zeros(integrals, labels)
    if symmetry.breaking(integrals, labels).max() > symmetry.NEARLY:
        labels, names, group = (0,) * len(labels), (), None
    if not any(labels) and any(found := _discovered(integrals)):
        labels, names = found, ()
    implied = _implied(labels, n_electrons)
    return System(integrals, n_electrons, labels, names, group, implied)


def lattice_system(lattice: LatticeModel) -> System:
    """No dense integrals are built, unless the hopping falls into separate parts."""
    integrals, numbers = LatticeIntegrals(lattice), lattice.n_fermions
    found = () if lattice.beyond_integrals else _discovered(integrals)
    labels = found or (0,) * lattice.n_sites
    implied = _implied(labels, numbers)
    return System(integrals, numbers, labels, (), None, implied)  # type: ignore[arg-type]


def _implied(labels: tuple[int, ...], numbers: tuple[int, ...]) -> int:
    unpaired = np.array(labels[min(numbers) : max(numbers)], int)
    return int(np.bitwise_xor.reduce(unpaired))


def _discovered(integrals: Integrals) -> tuple[int, ...]:
    """Sign symmetries. If hopping links all orbitals there are none to search for."""
    hopping = np.abs(integrals.one_body)
    links = hopping > symmetry.EXACT * max(1.0, hopping.max())
    is_linked = connected_components(links, directed=False)[0] == 1
    return () if is_linked else symmetry.discover(integrals)


def symmetrised(
    one_body: np.ndarray, two_body: np.ndarray, constant: float
) -> Integrals:
    """Read-only integrals with exact index symmetries, from any of PySCF's packings.

    A lattice's exchange has only four of the eight, and is not given the others.
    """
    n, two_body = len(one_body), np.ascontiguousarray(two_body)
    if two_body.size == n**4 and _is_only_fourfold(whole := two_body.reshape((n,) * 4)):
        whole = (whole + whole.transpose(2, 3, 0, 1)) / 2
        two_body = (whole + whole.transpose(1, 0, 3, 2)) / 2
    else:
        two_body = ao2mo.restore(1, ao2mo.restore(8, two_body, n), n)
    arrays = (one_body + one_body.T) / 2, np.array(two_body).reshape((n,) * 4)
    for array in arrays:
        array.flags.writeable = False
    return Integrals(*arrays, float(constant))


def _is_only_fourfold(two_body: np.ndarray) -> bool:
    def change(*order: int) -> float:
        pairs = zip(two_body, two_body.transpose(order))
        return max(np.abs(ours - theirs).max() for ours, theirs in pairs)

    rounding = ROUNDING * max(two_body.max(), -two_body.min())
    return change(1, 0, 2, 3) > rounding >= max(change(2, 3, 0, 1), change(1, 0, 3, 2))


def with_exact_zeros(integrals: Integrals, labels: tuple[int, ...]) -> Integrals:
    """Clear what the labels forbid, if it is no more than rounding.

    Exact zeros cut the connections of NetKet's operator several times.
    """
    if not 0 < symmetry.breaking(integrals, labels).max() <= symmetry.ROUNDING:
        return integrals
    pairs = np.bitwise_xor.outer(labels, labels)
    return symmetrised(
        integrals.one_body * (pairs == 0),
        integrals.two_body * np.equal.outer(pairs, pairs),
        integrals.constant,
    )
