"""How many states share a result's level, and how far a property differs among them."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from netket_irl.chemistry.basis_functions import mole_of
from netket_irl.chemistry.rotation import turned_to
from netket_irl.chemistry.states import spin_squared
from netket_irl.chemistry.whole_group import asymmetry
from netket_irl.hamiltonian.system import CALLER, LINEAR_PIN, System
from netket_irl.properties.readout import ListedReadout, Readout
from netket_irl.selected_ci import level
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.probe import Candidate

# In hartree per bohr: how fast a distortion can split a level.
SPLITTING_FORCE = 1.0
# A state with a smaller amplitude on the one that the search found is another.
RECOGNISED = 0.5
# A function that is no expectation value is tried on so many mixtures for each state.
# It may peak between them, the more so the larger the level.
DRAWS = 6
# A lattice's sector of this size is solved whole in seconds.
LARGEST_SECTOR = 400_000


def size_of_sampled(system: System, readout: Readout, index: int) -> int | None:
    """That of the exact level, if the lattice is small and the state lies mostly in it.

    Samples alone cannot tell a level from its neighbours.
    """
    is_small = readout.details()["sector_size"] <= LARGEST_SECTOR
    if not is_small or system.beyond_integrals or readout.is_complex:
        return None
    size, states = level.exact_level(system.problem, index, lambda *_: False)
    weight = sum((readout.vector.on(keys) @ x) ** 2 for keys, x in states or [])
    return size if weight > 0.5 else None


class Degeneracy:
    """The level of the listed state with `index` below it. A sampled one lists none.

    Attributes:
        system: In the orbitals that the level's states are listed in.
    """

    def __init__(self, system: System, readout: Readout, index: int) -> None:
        self.system, self._level = system, level.Multiplet(None, [])
        if not isinstance(readout, ListedReadout):
            return
        problem = system.problem
        own = problem.verdicts(index + 1)[-1]
        if (others := level.neighbours_of(problem, index, self._width)) is None:
            keys, vector = own.best.sector.expand(*own.best.solution.state)
            if abs(readout.vector.on(keys) @ vector) > RECOGNISED:
                self._level = level.Multiplet(1, [])
        elif own.is_exact:
            # A lattice is sparse only on its sites.
            if (turn := self.system.origin.get(CALLER)) is not None:
                self.system = turned_to(self.system, turn.T)
            self._level = level.exact_level(self.system.problem, index, self._is_split)
        else:
            self._level = level.rough_level(problem, index, others)

    @property
    def size(self) -> int | None:
        """The number of states, if it is known."""
        # The search knows a linear label's irrep, and not its angular momentum.
        is_unsure = LINEAR_PIN in self.system.origin and self._level.size != 1
        return None if is_unsure else self._level.size

    @property
    def is_listed(self) -> bool:
        """Whether there are several states to measure."""
        return len(self._level.states or []) > 1

    def spread(
        self, measure: Callable[[SparseState], Any], unit: Any, value: Any = None
    ) -> Any:
        """The range of each of the values, over all states of the level.

        An expectation value is linear in the density matrices. Its matrix over the
        level follows from the states and their sums, and has the range as spectrum.
        For any other function, give the `value` that it has in the state at hand.
        """
        if len(states := self._level.states or []) < 2:
            # On a level too large to list, this bounds even <S^2> and a dipole.
            count = sum(self.system.n_electrons)
            return unit * count * (count + 2.0) * (self._level.states is None)
        size, keys = len(states), np.unique(np.concatenate([x.keys for x in states]))
        # States of two cut sets may overlap.
        basis, units = (
            np.linalg.qr(np.array([x.on(keys) for x in states]).T)[0],
            np.eye(size),
        )

        def of(weights: np.ndarray) -> np.ndarray:
            vector = basis @ weights / np.linalg.norm(weights)
            return np.asarray(measure(SparseState(keys, vector)))

        own = np.array([of(x) for x in units])
        if value is not None:
            drawn = np.random.default_rng(0).normal(size=(DRAWS * size, size))
            return size * np.ptp([value, *own, *map(of, drawn)], axis=0)
        matrix = np.moveaxis(own, 0, -1)[..., None] * units
        for i, j in combinations(range(size), 2):
            matrix[..., i, j] = of(units[i] + units[j]) - (own[i] + own[j]) / 2
        return np.ptp(np.linalg.eigvalsh(matrix, "U"), axis=-1)

    @cached_property
    def _width(self) -> float:
        """What the rounding of typed coordinates can have done to a level."""
        functions = self.system.origin.get("functions")
        return SPLITTING_FORCE * asymmetry(mole_of(functions)[0]) if functions else 0.0

    def _is_split(self, first: Candidate, second: Candidate) -> bool:
        if abs(first.estimate - second.estimate) > self._width:
            return False
        spins = [spin_squared(x.sector, x.solution.state) for x in (first, second)]
        return bool(np.ptp(spins) < 1)
