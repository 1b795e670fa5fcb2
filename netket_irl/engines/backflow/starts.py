"""The models and starts that a backflow may begin from."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from netket_irl import archive
from netket_irl.chemistry.molecule import Molecule, system_of
from netket_irl.engines.locality import is_chain
from netket_irl.engines.options import SolveOptions
from netket_irl.errors import InputError
from netket_irl.mean_fields import Start, starts
from netket_irl.mean_fields.pairing import paired
from netket_irl.models import SpinorBackflow
from netket_irl.models.spinor.module import (
    FIELD_SHARE,
    MOST_FREE_ENTRIES,
    across_the_axis,
    usual_tilt,
)
from netket_irl.models.spinor.sites import SiteCouplings

# A molecule's field trains best at this strength if the spin flip is projected on.
FLIPPED_SHARE = 0.5


class Entrant(NamedTuple):
    """A model that has yet to be built, with its name for the user."""

    name: str
    build: Callable[[], Any]


def entrants(
    molecule: Molecule, sites: SiteCouplings, options: SolveOptions, is_small: bool
) -> Iterator[Entrant]:
    """The likeliest winner first. A space that `is_small` is summed, and needs few."""
    seed, twice = options.seed, system_of(molecule).total_spin

    def entrant(start: Start, share: float, words: str = "") -> Entrant:
        strength = f" at {share:.0%} of its strength" * (start.name != "restricted")
        return Entrant(
            f"the {start.name} field{words}{strength}",
            lambda: _spinor(start.weakened(share), sites, options, is_small),
        )

    is_smoothed, share = _is_smoothed(sites), FIELD_SHARE if sites.is_lattice else 1.0
    found = starts(sites.source, sites.n_fermions, 4 if is_smoothed else 3, seed)
    pfaffians = _paired(found, sites, options, is_small)
    if _attracts(sites):
        yield from islice(pfaffians, 1 if is_small else None)
    if twice and (canted := _canted(sites, seed)):
        yield entrant(canted, share, ", canted,")
    triplet = _triplet(sites, seed) if twice is None else None
    is_singlet = len(set(sites.n_fermions)) == 1 and not (
        triplet and triplet.energy < found[0].energy
    )
    if is_singlet and not sites.is_lattice:
        name, build = entrant(found[0], FLIPPED_SHARE, ", with its spin flip,")
        yield Entrant(name, lambda: _flipped(build(), sites, 1))
        # On a chain the others lead at first, and so would win, but end higher.
        if is_small or archive.agreed(bool(is_chain(system_of(molecule)))):
            return
    if is_smoothed:
        yield from (entrant(x, FIELD_SHARE) for x in _smoothed(found))
    else:
        yield entrant(found[0], share)
    is_insulator = sum(sites.n_fermions) == sites.n_sites
    if not (is_small or is_insulator and found[0].name == "staggered"):
        yield from pfaffians
    if usual_tilt(sites):
        weak = found[0].weakened(FIELD_SHARE)
        build = partial(_spinor, weak, sites, options, is_small, tilt=np.pi / 4)
        yield Entrant(f"the {weak.name} field, tilted", build)
    if found[1:] and not (is_smoothed or is_small):
        if not sites.is_lattice:
            yield entrant(found[0], 2 * FIELD_SHARE)
        yield from (entrant(x, FIELD_SHARE) for x in found[1:])
    if triplet:
        yield entrant(triplet, FIELD_SHARE, " of a triplet")
    if options.pin and triplet and not is_small:
        yield from _tilted(found[0], sites, options)


def excited_entrants(
    molecule: Molecule, sites: SiteCouplings, options: SolveOptions, is_small: bool
) -> Iterator[Entrant]:
    """Of odd and of even total spin. The ground state's own start is slow to leave."""
    lowest = (found := starts(sites.source, sites.n_fermions, 2, options.seed))[0]
    is_pinned = system_of(molecule).total_spin is not None
    triplet = None if is_pinned else _triplet(sites, options.seed)

    if _attracts(sites):
        yield from islice(_paired(found, sites, options, True, is_stirred=True), 1)
    if triplet:
        yield from _tilted(lowest, sites, options)
        weak = triplet.weakened(FIELD_SHARE)
        build = partial(_spinor, weak, sites, options, is_small)
        yield Entrant(f"the {triplet.name} field of a triplet", build)
    for start, words in ((lowest, ""), (triplet, " of a triplet")):
        if start and (sites.is_lattice or not words):
            build = partial(_spinor, start, sites, options, True, is_excited=True)
            yield Entrant(
                f"the {start.name} field{words}, with one fermion raised", build
            )


def _flipped(
    model: SpinorBackflow, sites: SiteCouplings, parity: int
) -> SpinorBackflow:
    """Its part of even or of odd total spin."""
    return model.projected(sites.spin_flips, [1, parity * (-1) ** sites.n_fermions[1]])


def _attracts(sites: SiteCouplings) -> bool:
    return sites.is_lattice and sites.repulsion.sum() < 0


def _paired(
    found: list[Start],
    sites: SiteCouplings,
    options: SolveOptions,
    is_free: bool,
    is_stirred: bool = False,
) -> Iterator[Entrant]:
    if sites.is_lattice and sites.repulsion.any():
        for start in paired(found, FIELD_SHARE, sites.exact(sites.translations)):
            build = partial(_spinor, start, sites, options, is_free, is_stirred)
            yield Entrant(start.name, build)


def _canted(sites: SiteCouplings, seed: int) -> Start | None:
    """The lowest field of the least ``S_z``, if it has the opposed moments to turn.

    Across the axis, its part with the wanted ``S_z`` has all moments lean alike. A
    field of that ``S_z`` itself must break up a centre to turn some over.
    """
    count = sum(sites.n_fermions)
    n_turned = count // 2 - min(sites.n_fermions)
    if not n_turned:
        return None
    found = starts(sites.source, (count - count // 2, count // 2), 2, seed)[0]
    if found.n_opposed < n_turned:
        return None
    return found.smoothed() if _is_smoothed(sites) else found


def _tilted(
    start: Start, sites: SiteCouplings, options: SolveOptions
) -> Iterator[Entrant]:
    """An antiferromagnet's lowest triplet is its order, turning as a whole.

    That is the part of odd spin in an order that leans a little towards the axis.
    """
    if not start.n_opposed:
        return

    def build() -> SpinorBackflow:
        smooth = start.smoothed() if _is_smoothed(sites) else start
        # The two ways to lean then still overlap, whatever the size.
        orbitals = across_the_axis(
            smooth.weakened(FIELD_SHARE).orbitals, sites.n_sites**-0.5
        )
        if options.pin:
            orbitals = orbitals * (1 + 0j if options.pin.is_complex else 1)
            return options.pin.projected(
                _within(options.n_parameters, sites, orbitals, None)
            )
        return _flipped(_within(options.n_parameters, sites, orbitals, None), sites, -1)

    yield Entrant(f"the {start.name} field, tilted", build)


def _spinor(
    start: Start,
    sites: SiteCouplings,
    options: SolveOptions,
    is_free: bool,
    is_excited: bool = False,
    tilt: float | None = None,
) -> SpinorBackflow:
    rng, pin = np.random.default_rng(options.seed), options.pin
    if is_promoted := is_excited and start.gap is None:
        start = start.weakened(FIELD_SHARE)
    if pin or is_excited:
        start = start.stirred(rng, bool(pin and pin.is_complex))
    filled = (start.promoted() if is_promoted else start).orbitals
    orbitals = across_the_axis(filled, tilt or usual_tilt(sites))
    given = orbitals if start.gap is None else start
    # Sums have no noise, which is all that ties are for.
    model = _within(options.n_parameters, sites, given, is_free or bool(pin) or None)
    return pin.projected(model) if pin else model


def _is_smoothed(sites: SiteCouplings) -> bool:
    """Free orbitals smooth themselves, and keep a part in more sectors meanwhile."""
    n_entries = sites.n_sites * len(sites.n_fermions) * sum(sites.n_fermions)
    return sites.is_lattice and n_entries > MOST_FREE_ENTRIES


def _triplet(sites: SiteCouplings, seed: int) -> Start | None:
    """Across the axis, equal numbers of both spins give even total spins only."""
    numbers = sites.n_fermions
    if usual_tilt(sites) or not (
        len(numbers) == 2 and 0 < numbers[0] == numbers[1] < sites.n_sites
    ):
        return None
    found = starts(sites.source, (numbers[0] + 1, numbers[1] - 1), 2, seed)[0]
    return found.smoothed() if _is_smoothed(sites) else found


def _smoothed(found: list[Start]) -> list[Start]:
    """Each regular order as a smooth wave, and the lowest also as it was found."""
    listed = [x.smoothed() for x in found if x.name != "irregular"]
    is_listed = np.isclose(listed[0].energy, found[0].energy)
    return listed if is_listed else [listed[0], found[0], *listed[1:]]


def first_variables(model: SpinorBackflow, seed: int) -> Any:
    """JAX would take seconds to compile for them."""
    rng, spreads = np.random.default_rng(seed), model.form.first_spreads
    return {"params": {k: x * rng.normal(size=x.shape) for k, x in spreads.items()}}


def _within(
    n_parameters: int | None,
    sites: SiteCouplings,
    start: np.ndarray | Start,
    free: bool | None,
) -> SpinorBackflow:
    """From orbitals or a paired field, with the most units that the size allows."""
    given: Any = {"pairing" if isinstance(start, Start) else "orbitals": start}

    def built(n_hidden: int | None) -> SpinorBackflow:
        return SpinorBackflow.for_problem(
            sites, n_hidden=n_hidden, free_orbitals=free, **given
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
