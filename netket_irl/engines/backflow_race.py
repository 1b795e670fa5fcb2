"""The models and starts that a backflow may begin from, and the race among them."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule
from netket_irl.driver import VMC_IRL
from netket_irl.engines.wishes import Wishes
from netket_irl.errors import InputError
from netket_irl.models import FermionicBackflow, SpinorBackflow
from netket_irl.models.mean_fields import Start, starts
from netket_irl.models.spinor.module import (
    FIELD_SHARE,
    MOST_FREE_ENTRIES,
    across_the_axis,
)
from netket_irl.models.spinor.sites import SiteCouplings

PRODUCT = "a product of two determinants"
# The steps of each round. After each, the worse half drops out.
ROUNDS = (16, 24, 40)
# Sectors begin level, and part only as each learns what its projection allows.
SECTOR_ROUNDS = (50, 50)
# An entrant must be lower by this many standard errors to pass one listed before it.
LEAD = 1.0


class Entrant(NamedTuple):
    """A model that has yet to be built, with its name for the user."""

    name: str
    build: Callable[[], Any]


def entrants(
    molecule: Molecule, sites: SiteCouplings, wishes: Wishes, is_small: bool
) -> Iterator[Entrant]:
    """The likeliest winner first. A space that `is_small` is summed, and needs few."""
    size, seed, pin = wishes.n_parameters, wishes.seed, wishes.pin
    if not sites.is_lattice:
        yield Entrant(PRODUCT, lambda: FermionicBackflow.for_molecule(molecule, size))
        if is_small or size:
            return

    def built(start: Start) -> SpinorBackflow:
        if pin:
            start = start.stirred(np.random.default_rng(seed), pin.is_complex)
        # Sums have no noise, which is all that ties are for.
        free = True if is_small or pin else None
        model = _within(size, sites, across_the_axis(start.orbitals), free)
        return pin.projected(model) if pin else model

    def entrant(start: Start, share: float, words: str = "") -> Entrant:
        strength = f" at {share:.0%} of its strength" * (start.name != "restricted")
        return Entrant(
            f"the {start.name} field{words}{strength}",
            lambda: built(start.weakened(share)),
        )

    numbers = sites.n_fermions
    # Free orbitals smooth themselves, and keep a part in more sectors meanwhile.
    n_entries = sites.n_sites * len(numbers) * sum(numbers)
    is_smoothed = sites.is_lattice and n_entries > MOST_FREE_ENTRIES
    found = starts(sites.source, numbers, 4 if is_smoothed else 3, seed)
    if is_smoothed:
        yield from (entrant(x, FIELD_SHARE) for x in _smoothed(found))
    else:
        yield entrant(found[0], FIELD_SHARE if sites.is_lattice else 1.0)
    if found[1:] and not (is_smoothed or is_small):
        if not sites.is_lattice:
            yield entrant(found[0], 2 * FIELD_SHARE)
        yield from (entrant(x, FIELD_SHARE) for x in found[1:])
    # Across the axis, equal numbers of both spins give even total spins only.
    if len(numbers) == 2 and 0 < numbers[0] == numbers[1] < sites.n_sites:
        triplet = starts(sites.source, (numbers[0] + 1, numbers[1] - 1), 2, seed)[0]
        triplet = triplet.smoothed() if is_smoothed else triplet
        yield entrant(triplet, FIELD_SHARE, " of a triplet")


def _smoothed(found: list[Start]) -> list[Start]:
    """Each regular order as a smooth wave, and the lowest also as it was found."""
    listed = [x.smoothed() for x in found if x.name != "irregular"]
    is_listed = np.isclose(listed[0].energy, found[0].energy)
    return listed if is_listed else [listed[0], found[0], *listed[1:]]


def first_variables(model: Any, seed: int) -> Any:
    """Those of a spinor backflow, which JAX would take seconds to compile for."""
    if not isinstance(model, SpinorBackflow):
        return None
    rng, spreads = np.random.default_rng(seed), model.form.first_spreads
    return {"params": {k: x * rng.normal(size=x.shape) for k, x in spreads.items()}}


def winner(
    drivers: dict[str, VMC_IRL],
    deadline: float,
    most_steps: int,
    rounds: tuple[int, ...] = ROUNDS,
) -> str:
    """Train all in rounds of equal steps. A round that would end late is not begun."""
    running, pace = list(drivers), 0.0
    for n_steps in (min(count, most_steps) for count in rounds):
        began = time.monotonic()
        scores: dict[str, float] = {}
        is_late = began + pace * n_steps * len(running) / 2 > deadline
        if len(running) == 1 or archive.agreed(is_late):
            break
        for name in running:
            if not scores or archive.agreed(time.monotonic() < deadline):
                energy, error = _scored(drivers[name], n_steps)
                scores[name] = energy + LEAD * error * (name != running[0])
        pace = (time.monotonic() - began) / (n_steps * len(scores))
        kept = sorted(scores, key=scores.__getitem__)[: (len(scores) + 1) // 2]
        running = archive.agreed(kept)
    return running[0]


def _scored(driver: VMC_IRL, n_steps: int) -> tuple[float, float]:
    """The energy over the last half of so many more steps, and its error."""
    log = nk.logging.RuntimeLog()
    driver.run(n_steps, out=log, show_progress=False, raise_interrupt=True, audit=False)
    if not driver.report["energy_error"]:
        return driver.report["energy"], 0.0
    energies = np.real(log.data["Energy"]["Mean"])[-n_steps // 2 :]
    return float(energies.mean()), float(energies.std() / len(energies) ** 0.5)


def _within(
    n_parameters: int | None,
    sites: SiteCouplings,
    orbitals: np.ndarray,
    free: bool | None,
) -> SpinorBackflow:
    """With the most hidden units that a bound on the size allows."""

    def built(n_hidden: int | None) -> SpinorBackflow:
        return SpinorBackflow.for_problem(
            sites, orbitals=orbitals, n_hidden=n_hidden, free_orbitals=free
        )

    if n_parameters is None:
        return built(None)
    least, second = (built(count).n_parameters for count in (1, 2))
    if n_parameters < least:
        raise InputError(
            f"A backflow for this problem needs n_parameters >= {least}, got "
            f"{n_parameters}."
        )
    return built(1 + (n_parameters - least) // (second - least))
