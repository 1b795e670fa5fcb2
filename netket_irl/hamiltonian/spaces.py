"""NetKet's spaces of fermions, and the numbers that fix them."""

from typing import Any

import netket as nk

from netket_irl.errors import InputError, TooLargeError
from netket_irl.hamiltonian.terms import (
    USE_THE_DRIVER,
    refuse,
)

# A 12 x 12 lattice. A backflow's step grows as the cube of the sites, or faster.
MAX_SITES = 144


def fermion_space(n_sites: int, numbers: tuple[int, ...]) -> Any:
    """NetKet's space for ``(n,)`` spinless fermions, or ``(n_alpha, n_beta)``."""
    if len(numbers) == 1:
        return nk.hilbert.SpinOrbitalFermions(n_sites, n_fermions=numbers[0])
    return nk.hilbert.SpinOrbitalFermions(n_sites, s=1 / 2, n_fermions_per_spin=numbers)


def fermions_of(space: Any) -> tuple[int, ...]:
    """The numbers that :func:`fermion_space` takes. Any other space is refused."""
    if not isinstance(space, nk.hilbert.SpinOrbitalFermions) or (space.spin or 0) > 0.5:
        refuse(f"acts on {space}, not on SpinOrbitalFermions with s=1/2 or no spin")
    if space.n_orbitals > MAX_SITES:
        raise TooLargeError(
            f"The limit is {MAX_SITES} sites, but this operator has "
            f"{space.n_orbitals}. {USE_THE_DRIVER}"
        )
    name = "n_fermions_per_spin" if space.spin else "n_fermions"
    numbers = space.n_fermions_per_spin if space.spin else (space.n_fermions,)
    if None in numbers:
        refuse(
            f"has no fixed number of fermions{' of each spin' if space.spin else ''}",
            f"Give its space {name}, or use VMC_IRL.",
        )
    if isinstance(space.constraint, nk.hilbert.constraint.ExtraConstraint):
        refuse("acts on a space with a constraint of its own")
    if not any(numbers) or not all(0 <= x <= space.n_orbitals for x in numbers):
        raise InputError(
            f"{name} must be from 0 to {space.n_orbitals}, not all 0, got {numbers}."
        )
    return tuple(map(int, numbers))
