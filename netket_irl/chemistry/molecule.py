"""A molecule as NetKet sees it."""

import os
import re
from collections.abc import Callable, Sized
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from netket_irl import archive
from netket_irl.arguments import whole_number
from netket_irl.chemistry import mean_field, pyscf_objects, readers, systems, writers
from netket_irl.chemistry.basis import Basis
from netket_irl.chemistry.builtin import builtin_geometries, builtin_name
from netket_irl.chemistry.geometry import parse_geometry, settled
from netket_irl.chemistry.localisation import local_rotation
from netket_irl.chemistry.numbering import settled_numbering
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.chemistry.rotation import natural_rotation, require_free_irrep, rotated
from netket_irl.chemistry.states import announced_problem
from netket_irl.chemistry.systems import Request
from netket_irl.distributed import is_distributed
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.files import PathLike, write_output
from netket_irl.hamiltonian.system import System
from netket_irl.selected_ci.problem import Problem

if TYPE_CHECKING:
    import netket as nk
    import openfermion


class Molecule:
    """An electronic Hamiltonian, in Hartree-Fock orbitals from PySCF.

    The state sought is the lowest with the given numbers of alpha and beta
    electrons, in whichever irrep and spin it lies, unless `irrep` or `total_spin`
    pins it. The last five arguments apply to the other constructors too.

    Args:
        geometry: ``"N 0 0 0; N 0 0 1.1"``, or ``[(symbol, (x, y, z)), ...]``.
        basis: The name of a PySCF basis, or a name for each label or element,
            with ``"default"`` for the rest.
        charge: The total charge; by default the geometry's own, or else 0.
        spin: ``n_alpha - n_beta``, as in PySCF; by default the geometry's, or else 0.
        unit: ``"angstrom"`` (the default) or ``"bohr"``.
        frozen_core: How many of the lowest orbitals stay doubly occupied, or
            ``True`` for PySCF's chemical core.
        active_space: ``(electrons, orbitals)`` around the Fermi level.
        irrep: The state's irrep, such as ``"B1g"``; for an FCIDUMP, its number. A
            linear molecule also takes ``"A1g"``, ``"E2gx"``, ``"Sigma+"`` or ``"Pi"``.
        total_spin: The state's ``S``: 0 for a singlet, 0.5 for a doublet.
        natural_orbitals: How many active orbitals to keep: the occupied ones, and the
            fullest natural orbitals of the states that are asked for. It needs atoms or
            a mean field.

    Example:
        >>> water = Molecule("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", frozen_core=True)
        >>> water.n_orbitals, water.n_electrons, water.point_group
        (6, (4, 4), 'C2v')
    """

    _system: System
    # The files that it was read from, which no output may replace.
    _paths: tuple[str, ...] = ()
    # In a result's molecule, it tells the irrep of that state.
    _state_irrep: Callable[[], int] | None = None

    def __init__(
        self,
        geometry: Any,
        basis: Basis = "sto-3g",
        charge: int | None = None,
        spin: int | None = None,
        *,
        unit: str | None = None,
        frozen_core: bool | int = False,
        active_space: tuple[int, int] | None = None,
        irrep: str | int | None = None,
        total_spin: float | None = None,
        natural_orbitals: int | None = None,
    ) -> None:
        if isinstance(geometry, str) and re.fullmatch(
            r"\s*[A-Za-z]+\d\w*\s*", geometry
        ):
            # Else "O2" would be read as one atom with a label.
            raise InputError(
                f"{geometry!r} is a formula, not a geometry. Give each atom with its "
                "coordinates, or use Molecule.builtin."
            )
        stated = parse_geometry(geometry)
        atoms, charge, spin = settled(stated, charge, spin, unit)
        mol = mean_field.build_mole(atoms, stated.labels, basis, charge, spin)
        request = Request(
            frozen_core, active_space, irrep, total_spin, natural_orbitals
        )
        system = systems.from_mole(mol, spin, request)
        named = basis if isinstance(basis, str) else dict(basis)
        self._adopt(replace(system, origin=system.origin | {"basis": named}))
        self._read_from(*stated.named_files)

    def _read_from(self, *paths: PathLike) -> "Molecule":
        self._paths += tuple(os.path.abspath(os.path.expanduser(x)) for x in paths)
        return self

    def _adopt(self, system: System) -> None:
        # Orbitals may differ between processes, and parameters mean nothing then.
        if is_distributed():
            system = System.from_dict(archive.shared(system.to_dict()))
        self._system = system

    @classmethod
    def _of(cls, system: System) -> "Molecule":
        molecule = object.__new__(cls)
        molecule._adopt(system)
        return molecule

    def _with(self, system: System) -> "Molecule":
        """Another system, that comes from the same files."""
        return self._of(system)._read_from(*self._paths)

    @classmethod
    def builtin(cls, name: str, **options: Any) -> "Molecule":
        """One of the named geometries, such as ``"N2"``, with `Molecule`'s options."""
        if (known := builtin_name(name)) is None:
            raise InputError(
                f"No built-in molecule is named {name!r}. The names are "
                f"{', '.join(builtin_geometries())}."
            )
        geometry = replace(parse_geometry(builtin_geometries()[known]), unit="angstrom")
        return cls(geometry, **options)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        basis: Basis | None = None,
        charge: int | None = None,
        spin: int | None = None,
        *,
        frame: int | None = None,
        **options: Any,
    ) -> "Molecule":
        """Read a geometry or a file of integrals, in any format, by its content.

        `charge` and `spin` default to the file's, and `basis` to STO-3G. Of several
        geometries, `frame` picks one, counting from 0. Integrals take `n_electrons`
        in place of `basis`, `charge` and `unit`.
        """
        content = readers.read_file(path, frame=frame)
        options |= {"basis": basis, "charge": charge, "spin": spin}
        options = {name: x for name, x in options.items() if x is not None}
        if isinstance(content, IntegralRecord):
            return cls._from_record(content, **options)._read_from(path)
        _refuse_others(options, "a geometry", "basis", "charge", "spin", "unit")
        return cls(content, **options)._read_from(path)

    @classmethod
    def from_xyz(
        cls,
        path: PathLike,
        basis: Basis = "sto-3g",
        charge: int | None = None,
        spin: int | None = None,
        *,
        frame: int | None = None,
        **options: Any,
    ) -> "Molecule":
        """Read an XYZ file. `charge` and `spin` default to the file's, or else 0.

        Of several frames, `frame` picks one, counting from 0.
        """
        geometry = readers.read_xyz(path, frame=frame)
        return cls(geometry, basis, charge, spin, **options)._read_from(path)

    @classmethod
    def from_fcidump(
        cls,
        path: PathLike,
        *,
        n_electrons: int | None = None,
        spin: int | None = None,
        **options: Any,
    ) -> "Molecule":
        """Read an FCIDUMP file. `n_electrons` and `spin` override NELEC and MS2."""
        record = readers.read_fcidump(path)
        return cls._from_record(record, n_electrons, spin, **options)._read_from(path)

    @classmethod
    def from_openfermion(
        cls,
        source: Any,
        *,
        n_electrons: int | None = None,
        spin: int | None = None,
        **options: Any,
    ) -> "Molecule":
        """Take a ``MolecularData``, its HDF5 file, or an ``InteractionOperator``.

        An operator does not know `n_electrons`, so it must be given.
        """
        record = readers.read_openfermion(source)
        paths = (
            (source, f"{source}.hdf5") if isinstance(source, str | os.PathLike) else ()
        )
        return cls._from_record(record, n_electrons, spin, **options)._read_from(*paths)

    @classmethod
    def from_integrals(
        cls,
        one_body: Any,
        two_body: Any,
        n_electrons: int | tuple[int, int],
        constant: float = 0.0,
        *,
        orbital_irreps: Any = None,
        spin: int | None = None,
        **options: Any,
    ) -> "Molecule":
        """Take integrals in real orthonormal orbitals, which keep their order.

        Args:
            one_body: ``h[p, q]``.
            two_body: ``(pq|rs)`` in chemists' order, whole or as PySCF packs it.
            n_electrons: ``(n_alpha, n_beta)``, or their sum.
            constant: The nuclear repulsion and any core energy.
            orbital_irreps: PySCF's ``orbsym``; `irrep` is then a number of that kind.
            spin: ``n_alpha - n_beta`` for a sum; by default the lowest, as in PySCF.
            **options: `frozen_core`, `active_space`, `irrep` and `total_spin`.
        """
        if isinstance(n_electrons, Sized) and np.shape(n_electrons) == (2,):
            alpha, beta = (whole_number("n_electrons", x) for x in n_electrons)
            if spin not in (None, alpha - beta):
                raise InputError(
                    f"spin={spin} contradicts {n_electrons}. Leave it out."
                )
            n_electrons, spin = alpha + beta, alpha - beta
        count = whole_number("n_electrons", n_electrons)
        record = readers.read_arrays(one_body, two_body, constant, orbital_irreps)
        return cls._from_record(replace(record, spin=count % 2), count, spin, **options)

    @classmethod
    def _from_record(
        cls,
        record: IntegralRecord,
        n_electrons: int | None = None,
        spin: int | None = None,
        **options: Any,
    ) -> "Molecule":
        _refuse_others(options, "integrals")
        if n_electrons is not None:
            n_electrons = whole_number("n_electrons", n_electrons)
        record, options["irrep"] = settled_numbering(
            record, n_electrons, options.get("irrep")
        )
        return cls._of(
            systems.from_record(record, n_electrons, spin, Request(**options))
        )

    @classmethod
    def from_pyscf(cls, source: Any, **options: Any) -> "Molecule":
        """Take a PySCF molecule, or a mean field or CAS object with its orbitals.

        Any change to the core Hamiltonian carries over, and a solvent does as a fixed
        field. A CASCI or CASSCF object also brings its active space, irrep and total
        spin. What cannot be taken over is refused.
        """
        _refuse_others(options, "a PySCF object")
        return cls._of(pyscf_objects.from_pyscf(source, Request(**options)))

    def with_orbitals(self, kind: str) -> "Molecule":
        """The same molecule, active space and pins, in other active orbitals.

        Exact energies stay as they are, but a state may become far more compact.

        Args:
            kind: ``"natural"`` for the natural orbitals of a rough solution for the
                lowest state, the fullest first. ``"local"`` for orbitals that each
                sit in one place, in order along the molecule; these have no irreps.
        """
        system = self._system
        if not np.array_equal(self.two_body, self.two_body.swapaxes(0, 1)):
            raise UnsupportedError(
                "Unequal exchange and pair hopping cannot be rotated. Keep the sites."
            )
        if kind == "natural":
            turned = rotated(system, *natural_rotation(system))
        elif kind == "local":
            require_free_irrep(system)
            turned = rotated(system, local_rotation(system), ())
        else:
            raise InputError(f"The orbitals can be 'natural' or 'local', got {kind!r}.")
        return self._with(replace(turned, graph=None))

    @cached_property
    def hilbert(self) -> "nk.hilbert.SpinOrbitalFermions":
        """The space of determinants. PySCF's alpha electrons are its first block."""
        from netket_irl.hamiltonian.operator import space_of

        return space_of(self._system)

    @cached_property
    def hamiltonian(self) -> "nk.operator.DiscreteJaxOperator":
        """The Hamiltonian in hartree, as NetKet's number-conserving operator."""
        from netket_irl.hamiltonian.operator import hamiltonian_of

        return hamiltonian_of(self._system)

    def to_openfermion(self) -> "openfermion.InteractionOperator":
        """The Hamiltonian on interleaved spin orbitals, alpha on the even ones."""
        from netket_irl.hamiltonian.operator import interaction_operator

        return interaction_operator(self._system.integrals)

    def to_fcidump(self, path: PathLike, *, pins: bool = True) -> None:
        """Write the active space's integrals, with Molpro's numbers for the irreps.

        A result's molecule writes that state's irrep and electron numbers.

        Args:
            path: The file.
            pins: Whether the pinned state must be the lowest of the file's ``MS2``
                and ``ISYM``. A rough search checks that, and refuses otherwise.
        """
        irrep = self._state_irrep() if self._state_irrep else None
        write_output(path, writers.fcidump_text(self._system, pins, irrep), self._paths)

    @property
    def truncation_correction(self) -> float | None:
        """The lowest state's estimated energy in what `natural_orbitals` has cut."""
        return self._system.origin.get("truncation_correction")

    @property
    def one_body(self) -> np.ndarray:
        """``h[p, q]`` in the active orbitals, with the field of any core."""
        return self._system.integrals.one_body

    @property
    def two_body(self) -> np.ndarray:
        """``(pq|rs)`` in the active spatial orbitals, in chemists' order."""
        return self._system.integrals.two_body

    @property
    def constant(self) -> float:
        """The nuclear repulsion, plus the energy of any core."""
        return self._system.integrals.constant

    @property
    def n_orbitals(self) -> int:
        """The number of active spatial orbitals."""
        return self._system.integrals.n_orbitals

    @property
    def n_electrons(self) -> tuple[int, int]:
        """The active ``(n_alpha, n_beta)``."""
        return self._system.n_electrons

    @property
    def orbitals(self) -> np.ndarray | None:
        """PySCF's ``mo_coeff``, core included; ``None`` if integrals were given."""
        return self._system.origin.get("orbitals")

    @property
    def hf_energy(self) -> float | None:
        """The mean field's energy; ``None`` if integrals were given."""
        return self._system.origin.get("hf_energy")

    @property
    def point_group(self) -> str | None:
        """The abelian group that the geometry has within about 0.001 angstrom."""
        return self._system.group

    def _problem_for(self, state: int) -> Problem:
        return announced_problem(self._system, state)

    def __getstate__(self) -> dict[str, Any]:
        # A copy needs the irrep, and not the network that it is read from.
        irrep = self._state_irrep and partial(int, self._state_irrep())
        return vars(self) | {"_state_irrep": irrep}

    def __repr__(self) -> str:
        return f"Molecule({self.n_orbitals} orbitals, {self.n_electrons} electrons)"


def system_of(molecule: Molecule) -> System:
    """What the package's own layers work on."""
    return molecule._system


def paths_of(molecule: Molecule) -> tuple[str, ...]:
    """The files that a molecule was read from."""
    return molecule._paths


def molecule_of(system: System) -> Molecule:
    """A system as its user sees it."""
    return Molecule._of(system)


def with_state(molecule: Molecule, irrep: Callable[[], int]) -> Molecule:
    """The same molecule, as that of a state whose irrep can be asked for."""
    tied = object.__new__(Molecule)
    vars(tied).update(vars(molecule), _state_irrep=irrep)
    return tied


def _refuse_others(options: dict[str, Any], source: str, *own: str) -> None:
    """Refuse options that are neither a source's `own` nor common to all sources."""
    known = {*own, *(entry.name for entry in fields(Request))}
    if others := sorted(options.keys() - known):
        raise InputError(f"{others[0]} does not apply to {source}. Leave it out.")
