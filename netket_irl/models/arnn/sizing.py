"""Shares a budget of parameters among the orbitals, by need."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from netket_irl.errors import InputError
from netket_irl.fock import determinants, symmetry
from netket_irl.fock.sector import FORBIDDEN, Sector
from netket_irl.fock.tree import PrefixTree
from netket_irl.limits import require_memory
from netket_irl.models.arnn.layout import DenseLayout, Reading
from netket_irl.selected_ci import selection
from netket_irl.selected_ci.eigenstates import Constraints
from netket_irl.selected_ci.problem import Problem
from netket_irl.selected_ci.selection import LEAST_COST, SetSolution

# A .mpack file holds weights without their layout, so the same call must go on giving
# the same layout: every number in this file is part of that format.

# Parameters for each free conditional: by default, at most, and the fewest with
# which the fit reliably interpolates.
DEFAULT_RATIO, LARGEST_RATIO, EXACT_RATIO = 4, 8, 2.2
# With no budget, a sector up to this size gets an exact network, and a larger one
# a network of DEFAULT_BUDGET parameters.
LARGEST_EXACT_SECTOR = 20_000
DEFAULT_BUDGET = 12_000
# A budget up to this size costs little, so it is spent even if it is not needed.
CHEAP_BUDGET = 10_000
# Narrower blocks often stick in a local minimum.
SMALLEST_WIDTH = 8
# The room kept for those widths: weights of a hidden unit besides its two for each
# earlier orbital, and at most this much for each basis state, and this much more.
UNIT_EXTRA, ROOM_PER_STATE, LEAST_ROOM = 10, 20, 40
# A pilot has a few states for each parameter, enough to rank the conditionals.
PILOT_STATES, LARGEST_PILOT, PILOT_TOLERANCE = 2, 60_000, 1e-5
# An orbital is core if it is this much less active than the most active one.
CORE_ACTIVITY = 0.02
# An input counts as used by conditionals down to this part of the least that matters.
USE_MARGIN = 0.1
# Even an input that no such conditional uses feeds this share, and this many, units.
UNUSED_SHARE, SMALLEST_FAN = 1e-3, 3
# EnergyShares this far below the total are rounding.
NEGLIGIBLE_STAKE = 1e-20
# Halvings in the search for the widths, which then no longer change.
BISECTIONS = 24
# Drawing the weights holds about eight arrays of them.
BYTES_PER_PARAMETER = 64


class Needs(NamedTuple):
    """For each level, the conditionals that matter, and how many use each input."""

    conditionals: np.ndarray
    by_input: list[np.ndarray] | None = None
    expected_error: float = 0.0


def layout_for_sector(
    sector: Sector, budget: int | None, n_outputs: int
) -> DenseLayout:
    """A layout that knows nothing of the Hamiltonian."""
    order = tuple(range(sector.n_orbitals))
    reference, state = [], 0
    for level in sector.transitions(order):
        outcome = next(c for c in (3, 1, 2, 0) if level[state, c] != FORBIDDEN)
        reference.append(outcome)
        state = level[state, outcome]
    bare = Reading(sector, order, tuple(reference))
    free = sector.free_conditionals(order)
    budget = _budget(sector, budget)
    # The last levels of a large sector would otherwise starve all the others.
    needs = Needs(np.minimum(free, budget / 4))
    return _with_widths(bare, needs, budget, n_outputs)


def layout_for_state(
    problem: Problem, state: int, budget: int | None, n_outputs: int
) -> DenseLayout:
    """A layout for the `state`-th level of a problem, counted from 0."""
    candidates = problem.lowest_states(state + 1)
    sector, pilot = candidates[-1].sector, candidates[-1].solution
    is_default, budget = budget is None, _budget(sector, budget)
    if (
        is_default
        and sector.size <= LARGEST_EXACT_SECTOR
        or (budget >= EXACT_RATIO * sector.size)
    ):
        bare = _oriented(sector, pilot, problem.total_spin)
        needs = Needs(sector.free_conditionals(bare.order))
        return _with_widths(bare, needs, budget, n_outputs)

    lower = [c.solution.state for c in candidates[:-1] if c.sector == sector]
    constraints = Constraints(problem.total_spin, lower)
    size = min(PILOT_STATES * budget, LARGEST_PILOT)
    pilot = selection.grow(
        problem.integrals,
        sector,
        constraints,
        pilot,
        size,
        PILOT_TOLERANCE,
        is_search=True,
    )
    bare = _oriented(sector, pilot, problem.total_spin)
    needs = _weighted_needs(bare, pilot.matrix.keys, _costs(pilot), budget)
    if narrower := _in_near_symmetry(problem, bare, pilot, budget):
        bare, needs = min((bare, needs), narrower, key=lambda x: x[1].expected_error)
    return _with_widths(bare, needs, budget, n_outputs)


def parameter_count(asked: Any) -> int:
    """A user's `n_parameters` as an integer. ``1e5`` is one too."""
    is_number = isinstance(asked, Real) and not isinstance(asked, bool)
    if not (is_number and asked >= 1 and float(asked).is_integer()):
        raise InputError(f"n_parameters must be a positive integer, got {asked!r}.")
    return int(asked)


def _budget(sector: Sector, asked: int | None) -> int:
    if asked is None:
        if sector.size > LARGEST_EXACT_SECTOR:
            return DEFAULT_BUDGET
        units = sum(2 * level + UNIT_EXTRA for level in range(sector.n_orbitals))
        room = min(SMALLEST_WIDTH * units, ROOM_PER_STATE * sector.size + LEAST_ROOM)
        return DEFAULT_RATIO * sector.size + room
    asked = parameter_count(asked)
    budget = int(min(asked, max(CHEAP_BUDGET, LARGEST_RATIO * sector.size)))
    require_memory(
        BYTES_PER_PARAMETER * budget,
        f"Drawing {budget} parameters",
        "Lower n_parameters.",
    )
    return budget


def _costs(pilot: SetSolution) -> np.ndarray:
    """The energy lost with each basis state."""
    gaps = pilot.matrix.diagonal - pilot.pair.value
    return pilot.pair.vector**2 * np.maximum(gaps, LEAST_COST * pilot.matrix.scale)


def _oriented(sector: Sector, pilot: SetSolution, total_spin: int | None) -> Reading:
    """Choose the reference and the order: the core first, then irrep by irrep."""
    outcomes = determinants.to_outcomes(pilot.matrix.keys, sector.n_orbitals)
    # Rounded, so that noise does not decide between equivalent choices.
    weights = np.round(pilot.pair.vector**2, 4)
    leading = outcomes[weights.argmax()]
    filling = pilot.pair.vector**2 @ np.bitwise_count(outcomes)
    is_core = 2 - filling <= CORE_ACTIVITY * np.minimum(filling, 2 - filling).max()
    irreps = np.array(sector.orbital_irreps or (0,) * sector.n_orbitals)
    order = np.lexsort((leading == 0, -irreps * ~is_core, ~is_core))
    return Reading.around(sector, order, leading, total_spin)


def _weighted_needs(
    bare: Reading, keys: np.ndarray, costs: np.ndarray, budget: int
) -> Needs:
    """Count only the `budget` conditionals whose errors cost the most."""
    outcomes = bare.encode(determinants.to_outcomes(keys, len(bare.order))).outcomes
    tree, inputs = PrefixTree(outcomes, bare.transitions), bare.inputs(outcomes)
    below, stakes = costs[tree.leaves], []
    for index in reversed(range(len(tree.levels))):
        children = tree.by_outcome(index, below)
        below = children.sum(axis=1)
        # Any network finds the heaviest child. The others are what is at stake.
        stakes.append(np.sort(children, axis=1)[:, :-1].sum(axis=1))
    stakes.reverse()
    free = [level.allowed.sum(axis=1) - 1 for level in tree.levels]
    ranked = -np.sort(-np.repeat(np.concatenate(stakes), np.concatenate(free)))
    floor = max(ranked[: budget + 1][-1], NEGLIGIBLE_STAKE * costs.sum())
    counts, by_input = [], []
    for index, (level, stake, n_free) in enumerate(zip(tree.levels, stakes, free)):
        counts.append(n_free @ (stake >= floor))
        own = inputs[level.example, : 1 + 2 * index]
        by_input.append((n_free * (stake >= USE_MARGIN * floor)) @ own)
    return Needs(np.array(counts), by_input, ranked[budget // 2 :].sum())


def _in_near_symmetry(
    problem: Problem, bare: Reading, pilot: SetSolution, budget: int
) -> tuple[Reading, Needs] | None:
    """The same state in a group that the Hamiltonian only nearly obeys, if any."""
    labels = symmetry.obeyed(problem.integrals, problem.orbital_irreps, symmetry.NEARLY)
    keys, costs = pilot.matrix.keys, _costs(pilot)
    sector = replace(bare.sector, orbital_irreps=labels)
    irreps = sector.irreps_of(keys)
    sector = replace(sector, irrep=int(irreps[np.abs(pilot.pair.vector).argmax()]))
    if sector.size >= bare.sector.size:
        return None
    inside = sector.contains(keys)
    narrower = _oriented(sector, pilot, problem.total_spin)
    needs = _weighted_needs(narrower, keys[inside], costs[inside], budget)
    if budget >= EXACT_RATIO * sector.size:
        needs = Needs(sector.free_conditionals(narrower.order))
    lost = costs[~inside].sum()
    return narrower, needs._replace(expected_error=needs.expected_error + lost)


def _with_widths(
    bare: Reading, needs: Needs, budget: int, n_outputs: int
) -> DenseLayout:
    free = bare.sector.free_conditionals(bare.order)
    shares = [np.ones(1 + 2 * level) for level in range(len(free))]
    for level, counts in enumerate(needs.by_input or []):
        if level:
            # An input that is rarely 1 gets few weights, since few prefixes use them.
            shares[level] = (
                np.minimum(counts / max(counts[1:].max(), 1) + UNUSED_SHARE, 1) ** 0.5
            )
            shares[level][0] = 1

    def sized(effort: float) -> DenseLayout:
        fan_out = []
        for level, share in enumerate(shares):
            floor = min(free[level] // 3 + 1, SMALLEST_WIDTH) * min(1, 4 * effort)
            wanted = effort * needs.conditionals[level] / (share.sum() + n_outputs)
            width = int(max(floor, wanted + 1, 1))
            fan = np.ceil(share * width).astype(int).clip(min(width, SMALLEST_FAN))
            # NetKet needs some parameters, even for a sector of one state.
            fan_out.append(tuple(fan.tolist()) if free[level] or not level else ())
        return DenseLayout(bare, tuple(fan_out))

    smallest = sized(0).n_parameters(n_outputs)
    if budget < smallest:
        raise InputError(
            f"The smallest network for this system has {smallest} parameters, but "
            f"n_parameters is {budget}. Raise it."
        )
    low, high = 0.0, 2.0 * budget / max(needs.conditionals.sum(), 1) + 1
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        fits = sized(middle).n_parameters(n_outputs) <= budget
        low, high = (middle, high) if fits else (low, middle)
    return sized(low)
