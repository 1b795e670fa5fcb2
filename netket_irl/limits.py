"""The stated size limits, checked before memory is taken."""

import psutil

from netket_irl.errors import TooLargeError

# A determinant is one 64-bit word, with two bits an orbital.
MAX_ORBITALS = 32
# Orbitals before an active space is cut out. Their integrals take 0.8 GB.
MAX_FILE_ORBITALS = 100
MAX_BASIS_FUNCTIONS = 1000


def require_orbitals(n_orbitals: int) -> None:
    """Refuse more orbitals than a determinant can hold."""
    if n_orbitals > MAX_ORBITALS:
        raise TooLargeError(
            f"The limit is {MAX_ORBITALS} spatial orbitals, but there are "
            f"{n_orbitals}. Use a smaller basis, a frozen core or an active space."
        )


def require_file_orbitals(n_orbitals: int) -> None:
    """Refuse more orbitals than a file of integrals may hold."""
    if n_orbitals > MAX_FILE_ORBITALS:
        raise TooLargeError(
            f"The limit is {MAX_FILE_ORBITALS} spatial orbitals of integrals, "
            f"but there are {n_orbitals}. Write only those of an active space."
        )


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse an allocation that the machine cannot hold."""
    free = psutil.virtual_memory().available
    if n_bytes > free:
        raise TooLargeError(
            f"{purpose} needs {n_bytes / 1e9:.1f} GB, but {free / 1e9:.1f} GB is "
            f"free. {remedy}"
        )
