"""FCIDUMP files, from their rows to a real, spin-free Hamiltonian."""

import numpy as np

from netket_irl import limits
from netket_irl.chemistry.readers import complex_orbitals, files, spin_orbitals, tensors
from netket_irl.chemistry.readers.fcidump_header import Header, parse_header
from netket_irl.chemistry.readers.fcidump_rows import (
    IntegralRows,
    parse_rows,
    require_within,
)
from netket_irl.chemistry.readers.text import Text
from netket_irl.chemistry.readers.unrestricted import spin_free
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.files import PathLike

# aa, bb, ab, alpha h, beta h and the constant each end with a 0 0 0 0 row.
_N_MOLPRO_BLOCKS = 6


def read_fcidump(path: PathLike) -> IntegralRecord:
    """Read an FCIDUMP file.

    Unrestricted and Lz-adapted files are brought to real, spin-free integrals with
    the same spectrum, if there are such.

    Raises:
        InputError: If the file is missing, malformed or cut short.
        UnsupportedError: If the integrals have no real and spin-free form, or
            there are too many orbitals.
    """
    with files.open_text(path) as text:
        return parse_fcidump(text)


def parse_fcidump(text: Text) -> IntegralRecord:
    """Read the decoded text of an FCIDUMP file."""
    header = parse_header(text.start)
    rows = parse_rows(text, header)
    _require_complete(rows, header)
    tolerance = tensors.tolerance_of(rows.values)
    orbsym, spin, constants = header.orbsym, header.spin, rows.of_rank(0)

    split = None
    if _is_in_blocks(rows, header):
        blocks, constants = _molpro_blocks(rows, header.n_orbitals), constants[-1:]
        one_body, two_body = spin_free(blocks, header.n_orbitals, header, tolerance)
    elif header.unrestricted or rows.indices.max() > header.n_orbitals:
        split = spin_orbitals.read_marked(rows, header, tolerance)
    elif split := spin_orbitals.read_unmarked(rows, header, tolerance):
        # Programs without spin call every electron alpha, even more than fit.
        if spin is not None and spin == header.n_electrons and spin > len(split.alpha):
            spin %= 2
    else:
        one_body, two_body = _restricted_integrals(rows, header, tolerance)
        spin_orbitals.refuse_mixed_spins(one_body, two_body, tolerance)
    if split:
        one_body, two_body = split.one_body, split.two_body
        if orbsym and len(orbsym) == 2 * len(split.alpha):
            orbsym = [orbsym[index] for index in split.alpha]

    fits = tensors.numberings(orbsym, one_body, two_body)
    first_irrep = max(fits, default=1)
    labels = fits.get(first_irrep)
    return IntegralRecord(
        one_body,
        two_body,
        _constant(constants),
        n_electrons=header.n_electrons,
        spin=spin,
        orbital_irreps=labels,
        first_irrep=first_irrep,
        irrep=_state_label(header.isym, first_irrep) if labels else None,
        may_count_from_zero=len(fits) == 2
        and (header.isym or 0) <= 1
        and (header.is_like_pyscfs or 0 not in fits[1]),
    )


def _require_complete(rows: IntegralRows, header: Header) -> None:
    """A whole file ends with the constant, or with the last of its diagonals."""
    constants, listed = rows.of_rank(0), rows[rows.indices[:, 1] > 0]
    if not len(listed):
        raise InputError(
            "The file has no integrals below its header. Write or copy it again."
        )
    if len(constants) and constants.lines[-1] > listed.lines[-1]:
        return
    indices = listed.indices
    is_diagonal = ((indices == indices[:, :1]) | (indices == 0)).all(axis=1)
    # Each orbital has an h[p, p] and a (pp|pp).
    count = 2 * max(header.n_orbitals, indices.max())
    is_whole = is_diagonal[-1] and len(np.unique(indices[is_diagonal], axis=0)) == count
    if not (len(constants) and is_whole):
        raise InputError(
            f"The FCIDUMP ends at line {rows.lines[-1]} and not with its constant, so "
            "it seems cut short. Copy it again or, if it is whole, end it with the "
            "line '0.0 0 0 0 0'."
        )


def _constant(constants: IntegralRows) -> float:
    stated = constants[constants.values != 0]
    if len(set(stated.values)) > 1:
        other = stated[stated.values != stated.values[0]]
        raise InputError(
            f"Lines {stated.lines[0]} and {other.lines[0]} give the constants "
            f"{stated.values[0]} and {other.values[0]}. Keep one 0 0 0 0 line."
        )
    return float(stated.values[0]) if len(stated) else 0.0


def _restricted_integrals(
    rows: IntegralRows, header: Header, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    n, listed = header.n_orbitals, rows.of_rank(4)
    limits.require_memory(2 * 8 * n**4, "Reading the integrals", "Use fewer orbitals.")
    one_body = tensors.fill(rows.of_rank(2), n, tensors.SYMMETRIC)
    if not header.general and not _conserves_lz(listed, header, tolerance):
        try:
            two_body = tensors.fill(listed, n, tensors.EIGHTFOLD)
        except tensors.Contradiction as contradiction:
            general = tensors.fill(listed, n, tensors.FOURFOLD)
            try:
                return complex_orbitals.to_real(one_body, general, tolerance)
            except UnsupportedError as error:
                raise UnsupportedError(f"{contradiction.finding} {error}") from None
        # Zeros are not listed, so complex orbitals need not show a contradiction.
        twins = complex_orbitals.twin_orbitals(one_body, two_body, tolerance)
        if not _lists_exchange_alone(listed, twins, tolerance):
            return one_body, two_body
        del two_body
    return complex_orbitals.to_real(
        one_body, tensors.fill(listed, n, tensors.FOURFOLD), tolerance
    )


def _conserves_lz(listed: IntegralRows, header: Header, tolerance: float) -> bool:
    """Tell whether SYMLZ has nonzero values that the integrals bear out."""
    if not header.lz or not any(header.lz) or len(header.lz) != header.n_orbitals:
        return False
    lz = np.array(header.lz)[listed.indices[np.abs(listed.values) > tolerance] - 1]
    return not (lz @ [1, -1, 1, -1]).any()


def _lists_exchange_alone(
    listed: IntegralRows, twins: np.ndarray, tolerance: float
) -> bool:
    """Tell whether twins have (pq|qp) but no (pq|pq), as conjugates do."""
    p, q, r, s = listed.indices.T - 1
    between = twins[p, q] & (np.abs(listed.values) > tolerance)
    exchange = set(p[between & (p == s) & (q == r)])
    pair_hopping = between & (p == r) & (q == s)
    return bool(exchange - set(p[pair_hopping]) - set(q[pair_hopping]))


def _is_in_blocks(rows: IntegralRows, header: Header) -> bool:
    ends = rows.of_rank(0)
    if header.unrestricted:
        return len(ends) > 1 or not ends.values.any() and not len(rows.of_rank(2))
    return len(ends) == _N_MOLPRO_BLOCKS and not ends.values[:-1].any()


def _molpro_blocks(rows: IntegralRows, n: int) -> list[IntegralRows]:
    require_within(rows, n)
    ends = rows.of_rank(0)
    block = np.searchsorted(ends.lines, rows.lines)
    rank = np.count_nonzero(rows.indices, axis=1)
    if (
        len(ends) != _N_MOLPRO_BLOCKS
        or ends.values[:-1].any()
        or (block[rank == 4] > 2).any()
        or not np.isin(block[rank == 2], (3, 4)).all()
    ):
        raise InputError(
            "An unrestricted file needs the blocks aa, bb, ab, alpha h and beta h, "
            "each closed by a zero line, and then the constant; this one has "
            f"{len(ends)} lines of 0 0 0 0, not 6 in that order. Copy it again."
        )
    return [rows[(block == index) & (rank > 1)] for index in range(5)]


def _state_label(isym: int | None, first_irrep: int) -> int | None:
    # PySCF numbers from 0 but always writes ISYM=1, which so asks for nothing.
    if isym is None or (first_irrep == 0 and isym == 1):
        return None
    return isym - first_irrep if 0 <= isym - first_irrep < 8 else None
