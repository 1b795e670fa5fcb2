"""How a system's pins stand to its determinants."""

from netket_irl.fock.sector import Sector
from netket_irl.hamiltonian.system import System


def is_empty(system: System) -> bool:
    """Whether no state has both the pinned irrep and the pinned total spin."""
    if system.irrep is None or not any(system.orbital_irreps):
        return bool(system.irrep)
    n, count = system.integrals.n_orbitals, sum(system.n_electrons)

    def size(n_alpha: int) -> int:
        if n_alpha > min(n, count):
            return 0
        numbers = n_alpha, count - n_alpha
        return Sector(n, numbers, True, system.orbital_irreps, system.irrep or 0).size

    if system.total_spin is None:
        return not size(system.n_electrons[0])
    # Each multiplet has one state with S_z = S, and those of higher spin one more.
    n_alpha = (count + system.total_spin) // 2
    return size(n_alpha) == size(n_alpha + 1)
