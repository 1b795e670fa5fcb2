"""What PySCF asks of a solver besides solving: algebra on states that it holds.

A :class:`Result` answers from its network. Plain arrays, such as the response
vectors of a gradient, go to PySCF's own contractions. None of those is an eigensolver.
"""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci.direct_spin1 import (
    absorb_h1e,
    contract_1e,
    contract_2e,
    make_hdiag,
    make_rdm123,
    make_rdm1234,
    trans_rdm1s,
    trans_rdm12,
    trans_rdm12s,
)
from pyscf.fci.spin_op import contract_ss

from netket_irl.errors import InputError
from netket_irl.fock import ci_array, determinants
from netket_irl.properties.transitions import spin_blocks
from netket_irl.workflows.result import Result, result_of, trained_of


class CIProtocol(lib.StreamObject):
    """The methods of PySCF's FCI solvers, with their arguments and conventions.

    PySCF's state averages override some of them to take lists, so they share their
    work through private methods.
    """

    spin: int | None = None
    orbsym: Any = None

    def make_rdm1s(self, ci: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple:
        """The alpha and beta one-body density matrices."""
        return self._one_body(ci, ci, norb, nelec)

    def make_rdm1(self, ci: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Any:
        """The spin-summed one-body density matrix."""
        return sum(self._one_body(ci, ci, norb, nelec))

    def make_rdm12s(
        self,
        ci: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple:
        """The one-body matrices ``(a, b)`` and the two-body ``(aa, ab, bb)``."""
        one, (aa, ab, _, bb) = self._by_spin(ci, ci, norb, nelec, reorder)
        return one, (aa, ab, bb)

    def make_rdm12(
        self,
        ci: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
        **_: Any,
    ) -> tuple:
        """The spin-summed one- and two-body density matrices."""
        return self._summed(ci, ci, norb, nelec, reorder)

    def make_rdm2(
        self,
        ci: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> np.ndarray:
        """The spin-summed two-body density matrix."""
        # As in PySCF, a state average takes the list of states here.
        return self.make_rdm12(ci, norb, nelec, reorder=reorder)[1]

    def make_rdm123(
        self,
        ci: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple:
        """The spin-summed density matrices up to three bodies, from the CI array."""
        return make_rdm123(*self._dense(ci, norb, nelec), reorder=reorder)

    def make_rdm1234(
        self,
        ci: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple:
        """The spin-summed density matrices up to four bodies, from the CI array."""
        return make_rdm1234(*self._dense(ci, norb, nelec), reorder=reorder)

    def trans_rdm1s(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple:
        """``<bra|q+ p|ket>``, indexed ``[p, q]``, for alpha and for beta."""
        return self._one_body(bra, ket, norb, nelec)

    def trans_rdm1(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> Any:
        """``<bra|q+ p|ket>``, indexed ``[p, q]`` and summed over spin."""
        return sum(self._one_body(bra, ket, norb, nelec))

    def trans_rdm12s(
        self,
        bra: Any,
        ket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple:
        """The transition matrices ``(a, b)`` and ``(aa, ab, ba, bb)``."""
        return self._by_spin(bra, ket, norb, nelec, reorder)

    def trans_rdm12(
        self,
        bra: Any,
        ket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple:
        """The spin-summed one- and two-body transition matrices."""
        return self._summed(bra, ket, norb, nelec, reorder)

    def spin_square(self, ci: Any, norb: int, nelec: Any) -> tuple[float, float]:
        """``<S^2>`` and the multiplicity."""
        if isinstance(ci, Result):
            squared = ci.s2
        else:
            array, *space = self._dense(ci, norb, nelec)
            squared = float(np.vdot(array, contract_ss(array, *space)))
        return squared, (1 + 4 * squared) ** 0.5

    def large_ci(
        self, ci: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[tuple]:
        """Amplitudes above `tol`, or else the largest, with their two strings."""
        is_sparse = isinstance(ci, Result) and trained_of(ci).rotation is None
        if is_sparse:
            readout = trained_of(ci).readout()
            keys = readout.vector.keys
            values = readout.amplitudes(keys)
        else:
            array, _, numbers = self._dense(ci, norb, nelec)
            values = array.ravel()
        kept = np.union1d(np.flatnonzero(np.abs(values) > tol), np.abs(values).argmax())
        keys = keys[kept] if is_sparse else ci_array.keys_at(kept, norb, numbers)

        def spelt(string: int) -> Any:
            filled = np.flatnonzero([string >> p & 1 for p in range(norb)])
            return bin(string) if return_strs else filled

        alpha, beta = (x.tolist() for x in determinants.to_strings(keys))
        rows = sorted(zip(alpha, beta, values[kept]))
        return [(value, spelt(first), spelt(second)) for first, second, value in rows]

    def states_transform_ci_for_orbital_rotation(
        self, ci: Any, norb: int, nelec: Any, u: np.ndarray
    ) -> Any:
        """One state or a list, in the orbitals that are the columns of `u`.

        PySCF's natural orbitals look for this name only if the solver has no
        ``transform_ci_for_orbital_rotation``, which they would keep for arrays.
        """
        if self.orbsym is not None:
            # Sorted natural orbitals come in another order of irreps.
            labels = np.asarray(self.orbsym)[np.abs(u).argmax(axis=0)]
            self.orbsym = lib.tag_array(labels, **getattr(self.orbsym, "__dict__", {}))

        def moved(state: Any, solver: Any) -> Any:
            if isinstance(state, Result):
                return result_of(trained_of(state).in_orbitals(u))
            numbers = electron_numbers(nelec, solver.spin)
            array = np.reshape(state, ci_array.shape_of(norb, numbers))
            return ci_array.rotated(array, numbers, np.asarray(u).T)

        if not isinstance(ci, list | tuple):
            return moved(ci, self)
        owners = [x for x in getattr(self, "fcisolvers", ()) for _ in range(x.nroots)]
        return [moved(*pair) for pair in zip(ci, owners or [self] * len(ci))]

    def absorb_h1e(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1
    ) -> np.ndarray:
        """The Hamiltonian as one two-body tensor, for :meth:`contract_2e`."""
        return absorb_h1e(h1e, eri, norb, electron_numbers(nelec, self.spin), fac)

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any) -> np.ndarray:
        """The Hamiltonian's diagonal over all determinants."""
        return make_hdiag(h1e, eri, norb, electron_numbers(nelec, self.spin))

    def contract_1e(
        self, h1e: Any, ci: Any, norb: int, nelec: Any, *_: Any, **__: Any
    ) -> np.ndarray:
        """A symmetric one-body operator applied to the CI array."""
        return contract_1e(h1e, *self._dense(ci, norb, nelec)).reshape(np.shape(ci))

    def contract_2e(
        self, eri: Any, ci: Any, norb: int, nelec: Any, *_: Any, **__: Any
    ) -> np.ndarray:
        """The result of :meth:`absorb_h1e` applied to the CI array."""
        return contract_2e(eri, *self._dense(ci, norb, nelec)).reshape(np.shape(ci))

    def contract_ss(self, ci: Any, norb: int, nelec: Any) -> np.ndarray:
        """``S^2`` applied to the CI array."""
        return contract_ss(*self._dense(ci, norb, nelec))

    def _dense(
        self, ci: Any, norb: int, nelec: Any
    ) -> tuple[np.ndarray, int, tuple[int, int]]:
        if isinstance(ci, Result):
            return np.asarray(ci), *trained_of(ci).space
        numbers = electron_numbers(nelec, self.spin)
        shape = ci_array.shape_of(norb, numbers)
        if np.size(ci) != shape[0] * shape[1]:
            raise InputError(
                f"This takes one state: a Result, or an array of shape {shape}. Run "
                "the solver first, and of several roots pick one, as in mc.ci[0]."
            )
        return np.ascontiguousarray(ci).reshape(shape), norb, numbers

    def _dense_pair(self, bra: Any, ket: Any, norb: int, nelec: Any) -> tuple:
        left, right = self._dense(bra, norb, nelec), self._dense(ket, norb, nelec)
        if left[1:] != right[1:]:
            raise InputError(
                f"A transition keeps the alpha and beta electrons, but the states have "
                f"{left[2]} and {right[2]}. Solve both with the same spin setting."
            )
        return left[0], *right

    def _one_body(self, bra: Any, ket: Any, norb: int, nelec: Any) -> tuple:
        if not _are_networks(bra, ket):
            return trans_rdm1s(*self._dense_pair(bra, ket, norb, nelec))
        both = spin_blocks(trained_of(bra).fixed(), trained_of(ket).fixed(), 1)
        return both[0].T.copy(), both[1].T.copy()

    def _by_spin(
        self, bra: Any, ket: Any, norb: int, nelec: Any, reorder: bool
    ) -> tuple[tuple, tuple]:
        one = self._one_body(bra, ket, norb, nelec)
        if not (_are_networks(bra, ket) and reorder):
            dense = self._dense_pair(bra, ket, norb, nelec)
            return one, trans_rdm12s(*dense, reorder=reorder)[1]
        aa, ab, bb = spin_blocks(trained_of(bra).fixed(), trained_of(ket).fixed(), 2)
        return one, (aa, ab, ab.transpose(2, 3, 0, 1).copy(), bb)

    def _summed(
        self, bra: Any, ket: Any, norb: int, nelec: Any, reorder: bool
    ) -> tuple:
        if not (_are_networks(bra, ket) and reorder):
            return trans_rdm12(
                *self._dense_pair(bra, ket, norb, nelec), reorder=reorder
            )
        if bra is ket:
            return bra.rdm1(), bra.rdm2()
        return tuple(map(sum, self._by_spin(bra, ket, norb, nelec, reorder)))


def electron_numbers(nelec: Any, spin: int | None) -> tuple[int, int]:
    """``(n_alpha, n_beta)`` from PySCF's total or pair, which `spin` overrides."""
    count = int(np.sum(nelec))
    if spin is None:
        spin = count % 2 if np.ndim(nelec) == 0 else int(nelec[0] - nelec[1])
    if (count + spin) % 2 or abs(spin) > count:
        raise InputError(
            f"{count} active electrons cannot have spin={spin}, which is n_alpha - "
            "n_beta. Change the solver's spin."
        )
    return int(count + spin) // 2, int(count - spin) // 2


def _are_networks(bra: Any, ket: Any) -> bool:
    both = isinstance(bra, Result) and isinstance(ket, Result)
    return both and trained_of(bra).space == trained_of(ket).space
