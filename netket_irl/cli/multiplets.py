"""The systems whose lowest states ``states`` compares, in comparable orbitals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from netket_irl.chemistry.cutting import for_states
from netket_irl.chemistry.mean_field import split_electrons
from netket_irl.chemistry.sectors import EmptySectorError, is_empty, rough_states
from netket_irl.cli.gaps import Pin, words
from netket_irl.errors import IRLError, SCFError
from netket_irl.hamiltonian.system import System, labelled


@contextmanager
def named(pin: Pin) -> Iterator[None]:
    """Errors say which sector they are about."""
    try:
        yield
    except IRLError as error:
        raise type(error)(f"For {words(*pin)}: {error}") from error


def built(pins: Sequence[Pin], build: Callable[[Pin], System]) -> dict[Pin, System]:
    """Those that have a state, the highest spin first: a backflow finds it easiest.

    For weakly coupled spins a closed-shell mean field is ionic, and its core and active
    space err by more than the whole ladder spans. So all take the orbitals of the
    highest spin if those are better even for the lowest, or if its mean field fails.
    """
    own: dict[Pin, System] = {}
    shared: dict[Pin, System] = {}
    ranked = sorted(pins, key=lambda pin: -(pin[0] or 0))
    for pin in ranked:
        with named(pin), suppress(EmptySectorError):
            host = own.get((ranked[0][0], pin[1]))
            try:
                # A cut by MP2 would not compare with the others.
                own[pin] = for_states(build(pin), 1, is_surveyed=len(pins) > 1)
            except SCFError:
                if host is None or host.uncut is not None:
                    raise
            shared[pin] = _with_spin(host, pin[0]) if host else own[pin]
    chosen = shared if len(own) < len(shared) or _is_better(shared, own) else own
    return {x: chosen[x] for x in ranked if x in chosen and not is_empty(chosen[x])}


def _with_spin(system: System, total_spin: float | None) -> System:
    twice, n = round(2 * (total_spin or 0)), system.integrals.n_orbitals
    numbers = split_electrons(sum(system.n_electrons), twice, n)
    names = system.orbital_irreps, system.irrep_names, system.group
    lower = labelled(system.integrals, numbers, *names)
    return replace(lower, irrep=system.irrep, total_spin=twice, origin=system.origin)


def _is_better(shared: dict[Pin, System], own: dict[Pin, System]) -> bool:
    """For the lowest state of the lowest spin. Only a core or a cut can make it so."""
    low = [pin for pin in own if pin[0] == list(own)[-1][0]]
    if not low or (first := own[low[0]]).uncut is not None:
        return False
    columns = first.origin.get("orbitals")
    if columns is None or columns.shape[1] == first.integrals.n_orbitals:
        return False
    if np.allclose(shared[low[0]].origin["orbitals"], columns):
        return False
    ours, theirs = (
        [state for pin in low for state in rough_states(systems[pin], 1)]
        for systems in (own, shared)
    )
    return bool(ours and theirs) and min(x.most for x in theirs) < min(
        x.least for x in ours
    )
