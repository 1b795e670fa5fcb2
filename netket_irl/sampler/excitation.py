"""The Metropolis sampler for molecules and lattice fermions."""

from typing import Any

import netket as nk

from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.hamiltonian.operator import space_of
from netket_irl.limits import require_memory
from netket_irl.sampler.hosting import chain_options
from netket_irl.sampler.moves import ExcitationRule, Odds

# Enough for a model call to pay its overhead; each more chain discards more samples.
CHAINS_PER_DEVICE = 64
# Moves between two samples, for each electron; local energies then barely correlate.
MOVES_PER_ELECTRON, MIN_SWEEP = 3, 16


class MetropolisExcitation(nk.sampler.MetropolisSampler):
    """NetKet's Metropolis sampler, with moves of one or two electrons.

    A move's odds follow the size of its integrals, so the chains mix in local and in
    canonical orbitals. Every determinant can be reached. It samples any model.

    Args:
        molecule: A :class:`netket_irl.Molecule`, or a fermion operator of NetKet's
            that :func:`netket_irl.solve` takes.
        sweep_size: The moves between two samples; by default three for each electron.
        options: Those of :class:`netket.sampler.MetropolisSampler`. By default there
            are 64 chains on each device.
    """

    def __init__(
        self, molecule: Any, *, sweep_size: int | None = None, **options: Any
    ) -> None:
        system = as_system(molecule)
        if sweep_size is None:
            sweep_size = max(MOVES_PER_ELECTRON * sum(system.n_electrons), MIN_SWEEP)
        options = chain_options(sweep_size, options, CHAINS_PER_DEVICE)
        hilbert = space_of(system)
        n_chains = int(options.get("n_chains") or options["n_chains_per_rank"])
        require_memory(
            8 * n_chains * hilbert.size, f"{n_chains} chains", "Lower n_chains."
        )
        rule = ExcitationRule(Odds.of(system.integrals, system.n_electrons))
        super().__init__(hilbert, rule, sweep_size=sweep_size, **options)
