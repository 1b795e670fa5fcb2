"""The network as the active-space solver of PySCF's CASCI and CASSCF."""

import warnings
from typing import Any

import numpy as np
from pyscf import lib, symm

from netket_irl.chemistry.active_space import symmetrised
from netket_irl.chemistry.molecule import Molecule
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.errors import InputError, IRLWarning
from netket_irl.limits import require_orbitals
from netket_irl.workflows.ground_state import solve_states
from netket_irl.workflows.result import Result


class PySCFSolver(lib.StreamObject):
    """Stands in for ``mc.fcisolver``. Each solve starts from the last network.

    PySCF's ``mc.ci`` is then a :class:`Result`, or a list of them if ``nroots`` is
    above 1. If the molecule has symmetry, PySCF pins the irrep through ``wfnsym``.

    Args:
        mol: The PySCF molecule. It is needed only to read a ``wfnsym`` given by name.
        n_parameters: An upper bound on the network's size.
        steps: The most steps for one solve.
        seed: For the first network's weights.
        total_spin: The state's ``S``. By default the lowest state of any spin is taken.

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
        steps: int = 5,
        seed: int = 0,
        total_spin: float | None = None,
    ) -> None:
        self.mol = mol
        self.n_parameters, self.steps, self.seed = n_parameters, steps, seed
        self.total_spin = total_spin
        self.nroots = 1
        self.spin: int | None = None
        self.orbsym: Any = None
        self.wfnsym: Any = None
        self.converged = False
        self._last: list[Result] = []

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
        count = int(np.sum(nelec))
        spin = count % 2 if np.ndim(nelec) == 0 else int(nelec[0] - nelec[1])
        orbsym = options.get("orbsym", self.orbsym)
        # For linear molecules, the last digit of a label is its label in D2h.
        labels = None if orbsym is None else tuple(int(x) % 10 for x in orbsym)
        integrals = symmetrised(np.asarray(h1e), eri, ecore)
        record = IntegralRecord(
            integrals.one_body,
            integrals.two_body,
            integrals.constant,
            count,
            spin if self.spin is None else self.spin,
            labels,
            first_irrep=0,
        )
        irrep = (
            self._irrep(options.get("wfnsym", self.wfnsym))
            if any(labels or ())
            else None
        )
        molecule = Molecule._from_record(
            record, irrep=irrep, total_spin=self.total_spin
        )
        given = ci0 if isinstance(ci0, list | tuple) else [ci0]
        self._last = solve_states(
            molecule,
            options.get("nroots") or self.nroots,
            self.n_parameters,
            steps=self.steps,
            seed=self.seed,
            initial=[x for x in given if isinstance(x, Result)] or self._last,
        )
        self.converged = all(result.converged for result in self._last)
        if not self.converged:
            warnings.warn(
                "The network has not converged to an eigenstate of the active space. "
                "Raise n_parameters or steps for a lower energy.",
                IRLWarning,
                stacklevel=2,
            )
        if len(self._last) == 1:
            return self._last[0].energy, self._last[0]
        return np.array([result.energy for result in self._last]), list(self._last)

    def _irrep(self, wfnsym: Any) -> int | None:
        if isinstance(wfnsym, str):
            if self.mol is None:
                raise InputError(
                    f"To read wfnsym={wfnsym!r} the solver needs the point group. "
                    "Build it as PySCFSolver(mol)."
                )
            wfnsym = symm.irrep_name2id(self.mol.groupname, wfnsym)
        return None if wfnsym is None else int(wfnsym) % 10

    def make_rdm1(self, ci: Result, norb: int, nelec: Any, **_: Any) -> np.ndarray:
        """The spin-summed one-body density matrix."""
        return ci.rdm1()

    def make_rdm1s(self, ci: Result, norb: int, nelec: Any, **_: Any) -> tuple:
        """The alpha and beta one-body density matrices."""
        return tuple(ci.rdm1(by_spin=True))

    def make_rdm12(self, ci: Result, norb: int, nelec: Any, **_: Any) -> tuple:
        """The spin-summed one- and two-body density matrices."""
        return ci.rdm1(), ci.rdm2()

    def spin_square(self, ci: Result, norb: int, nelec: Any) -> tuple[float, float]:
        """``<S^2>`` and the multiplicity."""
        return ci.s2, (1 + 4 * ci.s2) ** 0.5

    def dump_flags(self, verbose: Any = None) -> "PySCFSolver":
        """PySCF calls this before a run. There is nothing to print."""
        return self
