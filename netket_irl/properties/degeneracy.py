"""How many states share a result's level, and how far a property differs among them."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np

from netket_irl.chemistry.basis_functions import mole_of
from netket_irl.chemistry.rotation import turned_to
from netket_irl.chemistry.states import spin_squared
from netket_irl.chemistry.whole_group import asymmetry
from netket_irl.fitted_ci.readout import SetReadout
from netket_irl.hamiltonian.system import CALLER, LINEAR_PIN
from netket_irl.selected_ci import level
from netket_irl.selected_ci.eigenstates import SparseState
from netket_irl.selected_ci.probe import Candidate

if TYPE_CHECKING:
    from netket_irl.engines.trained import Trained

# In hartree per bohr: how fast a distortion can split a level.
SPLITTING_FORCE = 1.0
# A state with a smaller amplitude on the one that the search found is another.
RECOGNISED = 0.5
# A function that is no expectation value is tried on so many mixtures for each state,
# and may peak between them.
DRAWS, MARGIN = 6, 2


class Degeneracy:
    """The level of a state that was fitted on a set. A sampled state's is unknown."""

    def __init__(self, trained: "Trained") -> None:
        self._trained, self._system = trained, trained.system
        self._level, readout = level.Level(None, []), trained.readout()
        if not isinstance(readout, SetReadout):
            return
        problem, index = (
            trained.system.problem,
            len(trained.driver.stepper.lower_states),
        )
        own = problem.verdicts(index + 1)[-1]
        if (others := level.neighbours_of(problem, index, self._width)) is None:
            keys, vector = own.best.sector.expand(*own.best.solution.state)
            if abs(readout.vector.on(keys) @ vector) > RECOGNISED:
                self._level = level.Level(1, [])
        elif own.is_exact:
            # A lattice is sparse only on its sites.
            if (turn := self._system.origin.get(CALLER)) is not None:
                self._system = turned_to(self._system, turn.T)
            self._level = level.exact_level(self._system.problem, index, self._is_split)
        else:
            self._level = level.rough_level(problem, index, others)

    @property
    def size(self) -> int | None:
        """The number of states, if it is known."""
        # The search knows a linear label's irrep, and not its angular momentum.
        is_unsure = LINEAR_PIN in self._system.origin and self._level.size != 1
        return None if is_unsure else self._level.size

    def spread(
        self, measure: Callable[["Trained"], Any], is_linear: bool, unit: Any
    ) -> Any:
        """The range of each of the values, over all states of the level.

        An expectation value is linear in the density matrices. Its matrix over the
        level follows from the states and their sums, and has the range as spectrum.
        """
        if not (states := self._level.states):
            # On a level too large to list, this bounds even <S^2> and a dipole.
            count = sum(self._system.n_electrons)
            return unit * count * (count + 2.0) * (states is None)
        size = len(states)
        if not is_linear:
            drawn = np.random.default_rng(0).normal(size=(DRAWS * size, size))
            tried = [self._trained, *map(self._state, (*np.eye(size), *drawn))]
            return MARGIN * np.ptp([measure(x) for x in tried], axis=0)
        values = {pair: np.asarray(measure(x)) for pair, x in self._pairs.items()}
        matrix = np.zeros((*values[0, 0].shape, size, size))
        for (i, j), value in values.items():
            matrix[..., i, j] = value - (values[i, i] + values[j, j]) / 2 * (i != j)
        return np.ptp(np.linalg.eigvalsh(matrix, "U"), axis=-1)

    @cached_property
    def _width(self) -> float:
        """What the rounding of typed coordinates can have done to a level."""
        functions = self._system.origin.get("functions")
        return SPLITTING_FORCE * asymmetry(mole_of(functions)[0]) if functions else 0.0

    def _is_split(self, first: Candidate, second: Candidate) -> bool:
        if abs(first.estimate - second.estimate) > self._width:
            return False
        spins = [spin_squared(x.sector, x.solution.state) for x in (first, second)]
        return bool(np.ptp(spins) < 1)

    @cached_property
    def _basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Determinants, and orthonormal columns. States of two cut sets may overlap."""
        states = self._level.states or []
        keys = np.unique(np.concatenate([x.keys for x in states]))
        return keys, np.linalg.qr(np.transpose([x.on(keys) for x in states]))[0]

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], "Trained"]:
        """The sum of each two of those columns."""
        units = np.eye(self._basis[1].shape[1])
        pairs = combinations_with_replacement(range(len(units)), 2)
        return {(i, j): self._state(units[i] + units[j]) for i, j in pairs}

    def _state(self, weights: np.ndarray) -> "Trained":
        (keys, basis), trained = self._basis, self._trained
        assert isinstance(readout := trained.readout(), SetReadout)
        vector = SparseState(keys, basis @ weights / np.linalg.norm(weights))
        other = trained.showing(readout.of_vector(vector))
        if self._system is not trained.system:
            other.system = self._system
            other.rotation = trained.rotation @ trained.system.origin[CALLER].T
        return other
