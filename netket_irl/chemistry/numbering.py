"""An FCIDUMP's irreps, where Molpro's numbers and PySCF's both fit its integrals."""

from dataclasses import replace

from netket_irl.chemistry.notices import warn
from netket_irl.chemistry.records import IntegralRecord


def with_settled_numbering(
    record: IntegralRecord, n_electrons: int, irrep: str | int | None
) -> IntegralRecord:
    """Keep Molpro's, unless only PySCF's has `irrep`. Warn if the choice matters."""
    if not (record.may_count_from_zero and record.orbital_irreps):
        return record
    labels = record.orbital_irreps
    # A state's irrep is the product over its singly filled orbitals.
    products = {(0, 0, 0)}
    for x in set(labels):
        products |= {(1 - odd, a ^ (x + 1), b ^ x) for odd, a, b in products}
    molpros = {str(a): str(b + 1) for odd, a, b in products if odd == n_electrons % 2}
    advice = "In PySCF's, the same state has another number."
    if (wanted := str(irrep)) in molpros:
        if wanted not in molpros.values():
            stated = tuple(x + 1 for x in labels)
            return replace(record, orbital_irreps=stated, first_irrep=0, irrep=None)
        advice = f"If you mean PySCF's irrep {wanted}, give irrep={molpros[wanted]}."
    # Most files that count from 1 have a totally symmetric orbital.
    if molpros.get(wanted, wanted) != wanted or (irrep is None and 0 not in labels):
        warn(
            "The FCIDUMP's ORBSYM fits both Molpro's numbering, from 1, and PySCF's, "
            f"from 0. Molpro's is assumed. {advice}"
        )
    return record
