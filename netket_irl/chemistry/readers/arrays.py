"""Integrals that are given as arrays."""

from typing import Any

import numpy as np

from netket_irl import limits
from netket_irl.chemistry.readers import spin_orbitals, tensors
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.errors import InputError


def read_arrays(
    one_body: Any, two_body: Any, constant: Any, orbital_irreps: Any
) -> IntegralRecord:
    """Check ``h[p, q]``, and ``(pq|rs)`` in any of PySCF's packings."""
    from pyscf import ao2mo

    one_body = tensors.real_array(one_body, "one_body")
    n = len(one_body) if one_body.ndim else 0
    if not n or one_body.shape != (n, n):
        raise InputError(
            "one_body must be one square matrix over spatial orbitals, got the shape "
            f"{one_body.shape}."
        )
    limits.require_file_orbitals(n)
    limits.require_memory(3 * 8 * n**4, "Taking the integrals", "Use fewer orbitals.")
    two_body, pairs = tensors.real_array(two_body, "two_body"), n * (n + 1) // 2
    shapes = (n,) * 4, (n * n,) * 2, (pairs, pairs), (pairs * (pairs + 1) // 2,)
    if two_body.shape not in (*shapes, (n**4,), (pairs**2,)):
        raise InputError(
            f"For {n} orbitals two_body must have one of the shapes "
            f"{', '.join(map(str, shapes))}, got {two_body.shape}."
        )
    two_body = ao2mo.restore(1, np.ascontiguousarray(two_body), n)
    if (constant := tensors.real_array(constant, "constant")).size != 1:
        raise InputError(
            f"constant must be one number, got the shape {constant.shape}."
        )
    # Integrals in small units must not pass for symmetric.
    scale = max(np.abs(one_body).max(), two_body.max(), -two_body.min())
    tolerance = tensors.MIN_TOLERANCE * scale
    if tensors.largest_difference(one_body, one_body.T) > tolerance:
        raise InputError("one_body is not symmetric. Give both h[p, q] and h[q, p].")
    if not tensors.is_eightfold(two_body, tolerance):
        raise InputError(
            "two_body lacks the symmetries (pq|rs) = (qp|rs) = (rs|pq) of real "
            "orbitals. Give all eight copies, in chemists' order; from physicists' "
            "<pq|rs>, that is two_body.transpose(0, 2, 1, 3)."
        )
    spin_orbitals.refuse_mixed_spins(one_body, two_body, tolerance)
    one_body, two_body = (one_body + one_body.T) / 2, tensors.symmetrized(two_body)
    labels, first = None, 0
    if orbital_irreps is not None:
        stated = np.asarray(orbital_irreps)
        if stated.shape != (n,) or stated.dtype.kind not in "iu":
            raise InputError(
                f"orbital_irreps must be {n} integers, such as PySCF's orbsym, got "
                f"{stated.tolist()}."
            )
        if not (fits := tensors.numberings(stated.tolist(), one_body, two_body)):
            raise InputError(
                "The integrals do not obey orbital_irreps, in PySCF's numbering or in "
                "Molpro's. Correct them, or leave them out."
            )
        first = min(fits)
        labels = fits[first]
    return IntegralRecord(
        one_body, two_body, constant.item(), orbital_irreps=labels, first_irrep=first
    )
