"""Whether the state at one point of a scan is still that of the point before."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto

from netket_irl.chemistry.molecule import system_of
from netket_irl.chemistry.states import describe_spin, nearest_spin
from netket_irl.chemistry.whole_group import WholeGroup
from netket_irl.workflows.result import Result

# Electrons that must leave or enter one orbital between two points, to be a change.
MOVED = 0.5


class Character(NamedTuple):
    """A state's kind. Matrices are over Lowdin's orbitals, which follow the atoms."""

    spin: str
    irrep: str | None
    density: np.ndarray
    group: WholeGroup
    may_be_degenerate: bool

    @classmethod
    def of(cls, result: Result, mol: gto.Mole) -> "Character":
        """That of a result for this molecule."""
        origin = system_of(result.given_molecule).origin
        turn = scipy.linalg.polar(origin["orbitals"])[0]
        core, rest = np.hsplit(turn, [origin["n_core"]])
        active = rest[:, : result.molecule.n_orbitals]
        density = 2 * core @ core.T + active @ result.rdm1() @ active.T
        group = WholeGroup.of(mol, origin["orbitals"]).within(turn.T)
        spin = describe_spin(nearest_spin(result.s2, result.molecule.n_electrons))
        is_uneven = np.abs(group.averaged(density) - density).max() > 0.1
        return cls(spin, result.irrep, density, group, is_uneven)

    @property
    def order(self) -> int:
        """How many operations the group has, if they make anything degenerate."""
        return len(self.group.matrices)

    def change_to(self, after: "Character") -> str | None:
        """In words. Another component of the same level is no change."""
        order = max(self.order, after.order)
        highest = [x for x in (after, self) if x.order == order]
        difference = after.density - self.density
        is_level = bool(order) and all(x.may_be_degenerate for x in highest)
        if is_level:
            difference = highest[0].group.averaged(difference)
        moved = np.abs(np.linalg.eigvalsh(difference)).max()
        pairs: list[tuple[str | None, str | None]] = [(self.spin, after.spin)]
        if not is_level or moved > MOVED or self.spin != after.spin:
            pairs.append((self.irrep, after.irrep))
        changes = [
            f"{old} to {new}" for old, new in pairs if old and new and old != new
        ]
        if not changes and moved > MOVED:
            changes = [f"{moved:.1f} electrons have moved"]
        return ", ".join(changes) or None
