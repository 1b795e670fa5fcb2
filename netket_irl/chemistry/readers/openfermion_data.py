"""OpenFermion's ``MolecularData``, its HDF5 file and ``InteractionOperator``."""

import itertools
import os
import tempfile
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from netket_irl import limits
from netket_irl.chemistry.readers import complex_orbitals, files, tensors
from netket_irl.chemistry.records import IntegralRecord
from netket_irl.errors import InputError, IRLError, UnsupportedError
from netket_irl.files import PathLike

_RANKS = {
    "one_body_integrals": 2,
    "two_body_integrals": 4,
    "nuclear_repulsion": 0,
    "n_electrons": 0,
    "multiplicity": 0,
}
# OpenFermion's [p, q, r, s] is the chemists' (ps|qr).
_TO_CHEMISTS = (0, 3, 1, 2)


def read_openfermion(source: Any) -> IntegralRecord:
    """Read the Hamiltonian from one of OpenFermion's objects or files.

    Args:
        source: A ``MolecularData``; the path of its HDF5 file, with or without
            ``.hdf5``; or an ``InteractionOperator`` whose even modes are alpha and
            odd modes beta. An operator states no electron count.

    Raises:
        InputError: If the file is missing or damaged, or holds no integrals.
        UnsupportedError: If the Hamiltonian is complex, depends on spin or has too
            many orbitals.
    """
    if isinstance(source, str | os.PathLike):
        return _read_path(source)
    # Matching by name spares the second that importing OpenFermion takes.
    kinds = {kind.__name__ for kind in type(source).__mro__}
    if "InteractionOperator" in kinds:
        return _from_operator(source)
    if "MolecularData" in kinds:
        return _from_fields({name: getattr(source, name, None) for name in _RANKS})
    raise InputError(
        "Expected a MolecularData, the path of its file or an InteractionOperator, "
        f"but got {type(source).__name__}. Convert a FermionOperator with "
        "openfermion.get_interaction_operator."
    )


def parse_hdf5(path: PathLike, chunks: Iterable[bytes]) -> IntegralRecord:
    """Read a file in place, or a copy of gzip's or a pipe's chunks: HDF5 must seek."""
    if files.is_hdf5(path):
        return _load(os.path.expanduser(path))
    try:
        with tempfile.TemporaryFile() as file:
            file.writelines(chunks)
            return _load(file)
    except OSError as error:
        raise InputError(
            f"The HDF5 file cannot be unpacked to a temporary one ({error.strerror}). "
            "Unpack it yourself, or set TMPDIR."
        ) from None


def _load(source: str | IO[bytes]) -> IntegralRecord:
    """Read a saved ``MolecularData``, checking shapes before any array is loaded."""
    import h5py

    try:
        with h5py.File(source, "r") as file:
            # Links and external storage would read other files.
            datasets = {
                name: file[name]
                for name in _RANKS
                if isinstance(file.get(name, getlink=True), h5py.HardLink)
                and isinstance(file[name], h5py.Dataset)
                and not (file[name].external or file[name].is_virtual)
            }
            if "one_body_integrals" not in datasets:
                raise InputError(
                    "This HDF5 file is not OpenFermion's: it stores no "
                    "one_body_integrals. Give one saved by MolecularData, or an "
                    "FCIDUMP."
                )
            # OpenFermion saves None as False.
            datasets = {k: v for k, v in datasets.items() if v.dtype.kind != "b"}
            _require_shapes(datasets)
            fields = {name: dataset[()] for name, dataset in datasets.items()}
    except IRLError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        raise InputError(
            "The HDF5 file is cut short, damaged or open for writing. Close, copy or "
            "save it again."
        ) from None
    return _from_fields(fields)


def _read_path(path: PathLike) -> IntegralRecord:
    # MolecularData.filename lacks the ending.
    with_ending = os.fsdecode(path) + ".hdf5"
    if not files.is_hdf5(path) and os.path.isfile(os.path.expanduser(with_ending)):
        path = with_ending
    with files.open_bytes(path) as (holds_hdf5, chunks):
        if not holds_hdf5:
            raise InputError(
                "This is not an HDF5 file. Give one saved by MolecularData."
            )
        return parse_hdf5(path, chunks)


def _require_shapes(arrays: dict[str, Any]) -> None:
    for name in ("one_body_integrals", "two_body_integrals", "nuclear_repulsion"):
        if name not in arrays:
            raise InputError(
                f"The MolecularData has no {name}. Compute the integrals first, for "
                "example with openfermionpyscf.run_pyscf(molecule)."
            )
    n = max(arrays["one_body_integrals"].shape or (1,))
    limits.require_file_orbitals(n)
    for name, array in arrays.items():
        expected = (max(n, 1),) * _RANKS[name]
        if array.shape != expected or array.dtype.kind not in "iufc":
            raise InputError(
                f"{name} should be numbers of shape {expected}, but has the shape "
                f"{array.shape} and the type {array.dtype.name}. Compute it again."
            )
    limits.require_memory(32 * n**4, "Reading the integrals", "Use fewer orbitals.")


def _from_fields(fields: dict[str, Any]) -> IntegralRecord:
    arrays = {k: np.asarray(v) for k, v in fields.items() if v is not None}
    arrays = {k: v for k, v in arrays.items() if v.dtype.kind != "b"}
    _require_shapes(arrays)
    arrays = {name: tensors.real_array(array, name) for name, array in arrays.items()}
    counts = {
        k: float(arrays[k]) for k in ("n_electrons", "multiplicity") if k in arrays
    }
    for name, count in counts.items():
        if count < 0 or not count.is_integer():
            raise InputError(f"{name} is {count:g}. Set it to a positive integer.")
    multiplicity = int(counts.get("multiplicity", 0))
    return IntegralRecord(
        *_in_real_orbitals(
            arrays["one_body_integrals"],
            arrays["two_body_integrals"].transpose(_TO_CHEMISTS),
        ),
        float(arrays["nuclear_repulsion"]),
        n_electrons=int(counts.get("n_electrons", 0)) or None,
        spin=multiplicity - 1 if multiplicity else None,
    )


def _from_operator(operator: Any) -> IntegralRecord:
    n_modes = len(operator.one_body_tensor)
    if n_modes % 2 or not n_modes:
        raise UnsupportedError(
            f"The operator has {n_modes} modes, but each orbital needs two. Give an "
            "operator with alpha on the even modes and beta on the odd."
        )
    limits.require_file_orbitals(n_modes // 2)
    one_body = tensors.real_array(operator.one_body_tensor, "one_body_tensor")
    tensor = np.asarray(operator.two_body_tensor)
    if one_body.shape != (n_modes,) * 2 or tensor.shape != (n_modes,) * 4:
        raise InputError(
            f"The operator's tensors have the shapes {one_body.shape} and "
            f"{tensor.shape}. Give both the same number of modes."
        )
    limits.require_memory(4 * n_modes**4, "Reading the operator", "Use fewer orbitals.")
    h = one_body[::2, ::2]
    _require_spin_free(one_body, np.kron(h, np.eye(2)), "one-body")
    direct = _antisymmetrized_block(tensor, (0, 1, 1, 0))
    for p, q, r, s in itertools.product((0, 1), repeat=4):
        expected = direct * (p == s and q == r)
        expected -= direct.transpose(0, 1, 3, 2) * (p == r and q == s)
        block = _antisymmetrized_block(tensor, (p, q, r, s))
        _require_spin_free(block, expected, "two-body")
    return IntegralRecord(
        *_in_real_orbitals(h, direct.transpose(_TO_CHEMISTS)),
        float(tensors.real_array(operator.constant, "constant")),
    )


def _antisymmetrized_block(tensor: np.ndarray, spins: tuple[int, ...]) -> np.ndarray:
    """Return one spin block of the only part of the tensor that acts on fermions."""
    block = tuple(slice(spin, None, 2) for spin in spins)
    return tensors.real_array(
        tensor[block]
        - tensor.transpose(1, 0, 2, 3)[block]
        - tensor.transpose(0, 1, 3, 2)[block]
        + tensor.transpose(1, 0, 3, 2)[block],
        "two_body_tensor",
    )


def _require_spin_free(found: np.ndarray, expected: np.ndarray, part: str) -> None:
    if (miss := tensors.largest_difference(found, expected)) > tensors.MIN_TOLERANCE:
        raise UnsupportedError(
            f"The operator's {part} part is spin-dependent, by {miss:.1e} Ha, and only "
            "spin-free ones are supported. Use restricted orbitals, with alpha on the "
            "even modes and beta on the odd."
        )


def _in_real_orbitals(
    one_body: np.ndarray, two_body: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    miss = max(
        tensors.largest_difference(one_body, one_body.T),
        tensors.largest_difference(two_body, two_body.transpose(1, 0, 3, 2)),
    )
    if miss > tensors.MIN_TOLERANCE:
        raise UnsupportedError(
            f"The Hamiltonian is not Hermitian, by {miss:.1e} Ha. Add each term's "
            "conjugate, and check the order of the indices."
        )
    return complex_orbitals.to_real(one_body, two_body, tensors.MIN_TOLERANCE)
