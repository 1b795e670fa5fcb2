"""The network as the active-space solver of PySCF's CASCI and CASSCF."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netket_irl.chemistry import point_group
from netket_irl.chemistry.molecule import Molecule, molecule_of, system_of
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.chemistry.states import nearest_spin
from netket_irl.chemistry.systems import Request, from_record
from netket_irl.engines import ARNN
from netket_irl.engines.table import engine_named
from netket_irl.errors import InputError, UnsupportedError, warn
from netket_irl.hamiltonian.system import System, symmetrised
from netket_irl.limits import require_orbitals
from netket_irl.pyscf_plugin import mcpdft, orbitals, wfnsym
from netket_irl.pyscf_plugin.ci_protocol import CIProtocol, electron_numbers
from netket_irl.workflows.angular_roots import lowest_roots
from netket_irl.workflows.ground_state import solve_states
from netket_irl.workflows.result import Result, trained_of

# Allows for S(S + 1) typed with a few decimals.
SPIN_ROUNDING = 1e-3
# A state whose <S^2> is this near to S(S + 1) has that spin.
PURE_SPIN = 0.1
# In hartree: two states that differ by less belong to one level.
SAME_LEVEL = 1e-7
# Between its own solves CASSCF needs only densities to steer the orbitals, whose error
# costs energy at second order. Beyond this size, those get a looser accuracy.
DEAR_SIZE, LOOSENING = 30_000, 30


class PySCFSolver(CIProtocol):
    """Stands in for ``mc.fcisolver``. Each solve starts from the last network.

    PySCF's ``mc.ci`` is then a :class:`Result`, or a list of them if ``nroots`` is
    above 1. It gives dipoles and Molden files, and acts as a CI array, where one fits
    in memory. If the molecule has
    symmetry, PySCF pins the irrep through ``wfnsym``. ``fix_spin_`` pins the spin
    exactly, as `total_spin` does. A scanner stays on the spin and the irrep of its
    last state.

    Args:
        mol: The PySCF molecule. It is needed only for the names of the irreps.
        n_parameters: An upper bound on the network's size.
        model: As in :func:`solve`. A backflow's density matrices are sampled, which
            suits CASCI, but keeps CASSCF from converging tightly.
        accuracy: As in :func:`solve`. Meeting it counts as converged.
        max_time: The most seconds for one solve.
        steps: The most steps for one solve; by default as in :func:`solve`.
        seed: For the first network's weights.
        total_spin: The state's ``S``. By default the lowest state of any spin is taken.

    Attributes:
        e_tot: The energy of the last solve, or those of its roots.

    Example:
        >>> from pyscf import gto, mcscf
        >>> mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0)
        >>> mc = mcscf.CASCI(mol.RHF().run(), 5, 2)
        >>> mc.fcisolver = PySCFSolver()
        >>> round(float(mc.kernel()[0]), 6)
        -7.882097
    """

    def __init__(
        self,
        mol: Any = None,
        *,
        n_parameters: int | None = None,
        model: str | None = None,
        accuracy: float | None = None,
        max_time: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        total_spin: float | None = None,
    ) -> None:
        self.mol, self.model = mol, model
        self.n_parameters, self.steps, self.seed = n_parameters, steps, seed
        self.accuracy, self.max_time, self.total_spin = accuracy, max_time, total_spin
        self.nroots = 1
        self.spin: int | None = None
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.converged = False
        self.e_tot: Any = None
        self._last: list[Result] = []
        self._last_request: tuple | None = None
        self._last_loose: list[Result] = []
        self._last_geometry: bytes | None = None
        self._followed: Request | None = None

    @property
    def nstates(self) -> int:
        """PySCF's other name for ``nroots``."""
        return self.nroots

    @nstates.setter
    def nstates(self, count: int) -> None:
        self.nroots = count

    def kernel(
        self,
        h1e: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0.0,
        **options: Any,
    ) -> tuple[Any, Any]:
        """The energy of the trained network, and its :class:`Result`."""
        require_orbitals(norb)
        if np.shape(h1e) != (norb, norb) or np.iscomplexobj(h1e):
            raise InputError(
                "PySCFSolver needs real, restricted integrals. Use CASCI or CASSCF."
            )
        n_alpha, n_beta = electron_numbers(nelec, self.spin)
        orbsym, name, n_roots = (
            getattr(self, key) if options.get(key) is None else options[key]
            for key in ("orbsym", "wfnsym", "nroots")
        )
        symmetry = wfnsym.read(name, orbsym, self.mol)
        # For linear molecules and atoms, the last digit is the label in D2h.
        labels = None if orbsym is None else tuple(int(x) % 10 for x in orbsym)
        integrals = symmetrised(np.asarray(h1e), eri, ecore)
        record = IntegralRecord(
            integrals.one_body,
            integrals.two_body,
            integrals.constant,
            n_alpha + n_beta,
            n_alpha - n_beta,
            labels,
            first_irrep=0,
        )
        total_spin = self._total_spin(abs(n_alpha - n_beta) / 2)
        irrep = _pinned_irrep(symmetry, labels, norb)
        pins = Request(irrep=irrep, total_spin=total_spin)
        origin = orbitals.origin_of(h1e)
        molecule = _named(from_record(record, None, None, pins), self.mol, origin)
        request = (molecule.hilbert, symmetry, total_spin, n_roots, self._settings())
        momenta = wfnsym.momenta_of(molecule, symmetry, orbsym)
        starts = self._starts(ci0, request)
        found, roots = lowest_roots(
            molecule, f"wfnsym={name!r}", momenta, n_roots, self._solve, starts
        )
        geometry = None if self.mol is None else self.mol.atom_coords().tobytes()
        if geometry != self._last_geometry and self._last_geometry and starts:
            is_scanned = n_roots == 1 and not momenta and isinstance(ci0, Result)
            # The irreps of two groups cannot be compared.
            is_alike = is_scanned and ci0.molecule.point_group == molecule.point_group
            self._followed = _pins_of(ci0, labels) if is_alike else None
        self._followed = self._followed if starts else None
        if self._followed and (kept := self._staying(found[0], record, origin)):
            found = roots = [kept]
        self._last, self._last_geometry = roots, geometry
        self._last_request = request
        self.converged = all(x.converged or x.accuracy_met for x in found)
        # A missed accuracy has had its own warning.
        if not self.converged and self.accuracy is None:
            warn(
                "The network has not converged to an eigenstate of the active space. "
                "Set accuracy, or raise n_parameters or steps, for a lower energy."
            )
        mcpdft.accept_results()
        energies = np.array([result.energy for result in found])
        self.e_tot = found[0].energy if len(found) == 1 else energies
        return self.e_tot, found[0] if len(found) == 1 else list(found)

    def approx_kernel(
        self,
        h1e: np.ndarray,
        eri: np.ndarray,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        **options: Any,
    ) -> tuple[Any, Any]:
        """A solve between CASSCF's own. Without it, those would use a plain array."""
        problem = h1e, eri, norb, nelec
        is_dear = any(x.state.n_parameters > DEAR_SIZE for x in self._last)
        if self.accuracy is None or not is_dear:
            # Not self.kernel, which a state average overrides and has already applied.
            return PySCFSolver.kernel(self, *problem, ci0, **options)
        loose = copy.copy(self)
        loose.accuracy, loose._last = LOOSENING * self.accuracy, self._last_loose
        found = PySCFSolver.kernel(loose, *problem, **options)
        self._last_loose = loose._last
        return found

    def dump_flags(self, verbose: Any = None) -> "PySCFSolver":
        """PySCF calls this before a run. There is nothing to print."""
        return self

    def _solve(
        self, molecule: Molecule, count: int, initial: Sequence[Result]
    ) -> list[Result]:
        engine = engine_named(self.model or ARNN)
        if (
            numbers := engine.electrons_for(system_of(molecule))
        ) != molecule.n_electrons:
            raise UnsupportedError(
                f"A backflow of this total spin has the electrons {numbers}. Give "
                "those as nelec, or leave model out."
            )
        return solve_states(
            molecule,
            count,
            self.n_parameters,
            model=self.model,
            accuracy=self.accuracy,
            max_time=self.max_time,
            steps=self.steps,
            seed=self.seed,
            initial=initial,
        )

    def _staying(
        self, lowest: Result, record: IntegralRecord, origin: dict[str, Any]
    ) -> Result | None:
        """The state that a scanner came from, if another has now fallen below it."""
        wanted, own = self._followed, _pins_of(lowest, record.orbital_irreps)
        if wanted is None or own is None or own == wanted:
            return None
        system = from_record(record, None, None, wanted)
        (kept,) = self._solve(_named(system, self.mol, origin), 1, self._last)
        if (gap := kept.energy - lowest.energy) > SAME_LEVEL:
            warn(
                "The scanner stays on the spin and irrep of its last state, but "
                f"another state now lies {gap:.1e} Ha lower. Pin total_spin and wfnsym "
                "to choose."
            )
        return kept

    def _settings(self) -> tuple:
        """Those that an earlier network would override if it were the start."""
        return self.n_parameters, self.seed, self.model, self.accuracy is None

    def _starts(self, ci0: Any, request: tuple) -> list[Result]:
        if self._last_request not in (None, request):
            return []
        given = ci0 if isinstance(ci0, list | tuple) else [ci0]
        results = [
            state
            for state in given
            if isinstance(state, Result)
            and not any(state is x for x in self._last_loose)
        ]
        # The last roots may include lower ones that PySCF never saw.
        return results if len(results) >= len(self._last) else self._last

    def _total_spin(self, projection: float) -> float | None:
        """`total_spin`, or the spin that ``fix_spin_`` has left in our attributes."""
        if not getattr(self, "ss_penalty", 0):
            return self.total_spin
        squared = getattr(self, "ss_value", None)
        squared = projection * (projection + 1) if squared is None else squared
        spin = round((1 + 4 * abs(squared)) ** 0.5 - 1) / 2
        is_possible = spin >= projection and (spin - projection).is_integer()
        if abs(spin * (spin + 1) - squared) > SPIN_ROUNDING or not is_possible:
            lowest = [f"{(projection + k) * (projection + k + 1):g}" for k in range(3)]
            raise InputError(
                f"fix_spin_ takes ss = S(S + 1), which can be {', '.join(lowest)}, ... "
                f"with these electrons, got {squared}."
            )
        if self.total_spin not in (None, spin):
            raise InputError(
                f"fix_spin_ asks for S = {spin:g}, but total_spin is {self.total_spin}."
                " Drop one of them."
            )
        return spin


def _named(system: System, mol: Any, origin: dict[str, Any]) -> Molecule:
    """With its origin, and the irreps' names where PySCF's molecule tells the group."""
    system = replace(system, origin=system.origin | origin)
    if not (system.irrep_names and getattr(mol, "symmetry", False)):
        return molecule_of(system)
    group = point_group.ABELIAN.get(mol.groupname, mol.groupname)
    if len(names := point_group.irrep_names(group)) < len(system.irrep_names):
        return molecule_of(system)
    return molecule_of(replace(system, irrep_names=names, group=group))


def _pins_of(result: Result, labels: tuple[int, ...] | None) -> Request | None:
    """Those that would pick this state out; ``None`` if it has no definite spin."""
    twice = nearest_spin(result.s2, result.molecule.n_electrons)
    is_pure = abs(twice * (twice + 2) / 4 - result.s2) < PURE_SPIN
    # A sampled state cannot be pinned.
    if not (is_pure and trained_of(result).readout().is_listed):
        return None
    names = system_of(result.molecule).irrep_names
    has_irrep = labels and any(labels) and result.irrep
    return Request(
        irrep=names.index(str(result.irrep)) if has_irrep else None,
        total_spin=twice / 2,
    )


def _pinned_irrep(
    symmetry: wfnsym.Symmetry | None, labels: tuple[int, ...] | None, norb: int
) -> int | None:
    if labels is not None and len(labels) != norb:
        raise InputError(
            f"orbsym has {len(labels)} labels for {norb} active orbitals. Set it to "
            "None, and PySCF labels them afresh."
        )
    if symmetry is None or labels is None:
        return None
    products = {0}
    for label in labels:
        products |= {product ^ label for product in products}
    if symmetry.irrep not in products:
        raise InputError(
            f"No determinant of the active orbitals has wfnsym={symmetry.name!r}. "
            "Enlarge the active space, or ask for another irrep."
        )
    return symmetry.irrep if any(labels) else None
