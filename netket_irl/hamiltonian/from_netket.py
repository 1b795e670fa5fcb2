"""From one of NetKet's fermion operators to a `System`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import InputError, warn
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.lattice import ROUNDING, LatticeModel, beyond_integrals
from netket_irl.hamiltonian.spaces import fermions_of
from netket_irl.hamiltonian.system import LATTICE, System, labelled, lattice_system
from netket_irl.hamiltonian.terms import (
    TRUNCATION,
    USE_THE_DRIVER,
    Terms,
    collected,
    distance,
    largest,
    refuse,
    terms_of,
)


def as_system(problem: Any) -> System:
    """The system of a molecule, of its Hamiltonian, or of a fermion operator.

    An operator's sites keep their order, and its matrix elements their signs.
    """
    if isinstance(problem, System):
        return problem
    # A Molecule stands on a higher floor, so it is known by its Hamiltonian.
    operator = getattr(problem, "hamiltonian", problem)
    if isinstance(system := getattr(operator, "system", None), System):
        return system
    if not isinstance(problem, nk.operator.AbstractOperator):
        raise InputError(
            "Give a Molecule or one of NetKet's fermion operators, got "
            f"{type(problem).__name__}."
        )
    numbers = fermions_of(problem.hilbert)
    system = _system_of(
        collected(terms_of(problem)), problem.hilbert.n_orbitals, numbers
    )
    return replace(system, origin={LATTICE: True})


def _system_of(listed: list[Terms], n: int, numbers: Any) -> System:
    """Read the Hamiltonian off the terms, and check that it gives the terms back."""
    if not all(np.isfinite(terms.weights).all() for terms in listed):
        raise InputError("This operator has a weight that is not finite. Correct it.")
    scale = largest(terms for terms in listed if terms.daggers)
    tolerance = max(ROUNDING * scale, TRUNCATION * min(scale, 1))

    def require_zero(size: float, fault: str, fix: str = USE_THE_DRIVER) -> None:
        if size > tolerance:
            refuse(fault, fix)
        if size > ROUNDING * scale:
            message = (
                f"This operator {fault}, but only by {size:.0e}, which is dropped."
            )
            warn(message)

    require_zero(
        distance(listed, map(Terms.adjoint, listed)),
        "is not Hermitian",
        "Add the conjugate of each term.",
    )
    require_zero(
        largest(x for x in listed if 2 * sum(x.daggers) != len(x.daggers)),
        "changes the number of fermions",
    )
    require_zero(
        largest(x for x in listed if len(x.daggers) > 4),
        "has terms of more than two bodies",
    )
    lattice = _lattice_part(listed, n, numbers, tolerance)
    if (others := distance(listed, lattice.terms)) <= ROUNDING * scale:
        return lattice_system(lattice)
    imaginary = largest(x._replace(weights=x.weights.imag) for x in listed)
    if obstacle := beyond_integrals(n, numbers, imaginary > tolerance):
        require_zero(
            others,
            f"has {obstacle}, with terms other than a repulsion between densities and "
            "a hopping, neither of which turns a spin, and the first alike for both",
        )
        return lattice_system(lattice)
    require_zero(imaginary, "has complex weights")
    integrals = _spin_free_part(listed, n)
    require_zero(
        distance(listed, _spin_orbital_terms(integrals)),
        "depends on the spins' direction, as an Ising term does, or a Zeeman field "
        "across z or beside an exchange",
    )
    return labelled(integrals, numbers, (0,) * n, (), None)


def _spin_free_part(listed: list[Terms], n: int) -> Integrals:
    """Opposite spins tell ``(pq|rs)`` apart from ``(ps|rq)``, so they are read."""
    constant, one_body, two_body = 0.0, np.zeros((n, n)), np.zeros((n,) * 4)
    for daggers, modes, weights in listed:
        (spins, sites), weights = np.divmod(modes, n), weights.real
        if not daggers:
            constant = float(weights.sum())
        elif daggers == (1, 0):
            kept = spins[:, 0] == spins[:, 1]
            np.add.at(one_body, tuple(sites[kept].T), weights[kept] / 2)
        elif daggers == (1, 1, 0, 0):
            kept = (spins == (0, 1, 0, 1)).all(axis=1)
            p, r, q, s = sites[kept].T
            # Each of the four equal integrals gets their mean.
            orbit = np.array([(p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)])
            two_body[p, q, r, s] = -weights[kept]
            a, b, c, d = (two_body[tuple(member)] for member in orbit)
            two_body[tuple(orbit.swapaxes(0, 1))] = ((a + b) + (c + d)) / 4
    one_body = (one_body + one_body.T) / 2
    one_body.flags.writeable = two_body.flags.writeable = False
    return Integrals(one_body, two_body, constant)


def _spin_orbital_terms(integrals: Integrals) -> Iterator[Terms]:
    n, h, g = integrals.n_orbitals, integrals.one_body, integrals.two_body
    yield Terms((), np.zeros((1, 0), int), np.array([integrals.constant]))
    pairs, fours = np.argwhere(h), np.argwhere(g)
    for first in (0, n):
        yield Terms((1, 0), pairs + first, h[tuple(pairs.T)])
        for second in (0, n):
            modes = fours[:, (0, 2, 3, 1)] + (first, second, second, first)
            yield Terms((1, 1, 0, 0), modes, g[tuple(fours.T)] / 2)


def _lattice_part(
    listed: list[Terms], n: int, numbers: tuple[int, ...], tolerance: float
) -> LatticeModel:
    """What collected terms hold of this form."""
    n_spins = len(numbers)
    hops = np.zeros((n * n_spins,) * 2, complex)
    constant, pairs = 0.0, np.zeros(hops.shape)
    for daggers, modes, weights in listed:
        if not daggers:
            constant = float(weights.real.sum())
        elif daggers == (1, 0):
            hops[tuple(modes.T)] = weights
        elif daggers == (1, 1, 0, 0):
            kept = (modes[:, :2] == modes[:, 2:]).all(axis=1)
            pairs[tuple(modes[kept, :2].T)] = -weights[kept].real
    blocks = np.einsum("spsq->spq", hops.reshape(n_spins, n, n_spins, n))
    blocks = (blocks + blocks.conj().swapaxes(1, 2)) / 2
    if np.abs(blocks.imag).max() <= ROUNDING * np.abs(blocks).max():
        blocks = blocks.real
    hopping, field = blocks.mean(axis=0), (blocks[0] - blocks[-1]) / 2
    has_field = np.abs(field).max() > tolerance
    # Only opposite spins meet on a site.
    repulsion = (pairs + pairs.T)[:n, -n:]
    repulsion = (repulsion + repulsion.T) / 2
    for matrix in (hopping, repulsion, field):
        matrix.flags.writeable = False
    spin_field = field if has_field else None
    return LatticeModel(hopping, repulsion, constant, numbers, None, spin_field)
