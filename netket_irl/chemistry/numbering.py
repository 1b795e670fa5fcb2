"""An FCIDUMP's irreps, where Molpro's numbers and PySCF's both fit its integrals."""

from dataclasses import replace

from netket_irl.chemistry.records import IntegralRecord
from netket_irl.errors import InputError, warn

FIRST_IRREPS = {"molpro": 1, "pyscf": 0}
BOTH_FIT = "ORBSYM fits both Molpro's numbering, from 1, and PySCF's, from 0"


def settled_numbering(
    record: IntegralRecord, n_electrons: int | None, irrep: str | int | None
) -> tuple[IntegralRecord, str | int | None]:
    """The record in the numbering that `irrep` is meant in, and its bare number."""
    program, _, number = str(irrep).lower().rpartition(":")
    labels = record.orbital_irreps or ()
    # Most files that count from 1 have a totally symmetric orbital.
    if irrep is None and record.may_count_from_zero and 0 not in labels:
        warn(f"{BOTH_FIT}. No energy depends on it; irreps are reported in Molpro's.")
    if irrep is None or not (program or record.may_count_from_zero):
        return record, irrep
    if not program:
        # A state's irrep is the product over its singly filled orbitals.
        products = {(0, 0, 0)}
        for x in set(labels):
            products |= {(1 - odd, a ^ (x + 1), b ^ x) for odd, a, b in products}
        parity = (n_electrons or record.n_electrons or 0) % 2
        molpros = {str(a): str(b + 1) for odd, a, b in products if odd == parity}
        if molpros.get(number, number) != number and number in molpros.values():
            raise InputError(
                f"{BOTH_FIT}, and irrep {number} is another state in each. Give "
                f"`irrep` (--irrep) as molpro:{number} or pyscf:{number}."
            )
        is_pyscfs = number in molpros.keys() - molpros.values()
        program = "pyscf" if is_pyscfs else "molpro"
    if program == "pyscf" and record.may_count_from_zero:
        stated = tuple(x + 1 for x in labels)
        record = replace(record, orbital_irreps=stated, first_irrep=0, irrep=None)
    if FIRST_IRREPS.get(program) != record.first_irrep:
        raise InputError(
            f"The orbitals' labels are not in the numbering of irrep={irrep!r}. Give "
            "the number alone."
        )
    return record, number
