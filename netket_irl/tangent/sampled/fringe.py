"""The rows of a peaked state: what surrounds its core, thinned by importance.

Samples of a peaked state repeat its core and all but never reach the small amplitudes,
where most of the error in the energy lies.
"""

from dataclasses import dataclass

import numpy as np

from netket_irl.montecarlo.amplitudes import double
from netket_irl.montecarlo.rows import Connections, distinct
from netket_irl.montecarlo.thinning import threshold
from netket_irl.tangent.network import Network


@dataclass(frozen=True)
class Surroundings:
    """A core and its neighbours.

    Attributes:
        configurations: Each once.
        importance: The amplitude that each has, plus the one that the core feeds it.
            So a configuration counts even if it is wrongly empty.
    """

    configurations: np.ndarray
    importance: np.ndarray

    @classmethod
    def of(
        cls, links: Connections, unlinked: np.ndarray, network: Network
    ) -> "Surroundings":
        """From the core's rows, and further configurations to keep an eye on."""
        linked = links.configurations[:]
        pool, place = distinct(np.concatenate([linked, unlinked.astype(linked.dtype)]))
        logs = double(network.log_psi(network.theta, pool))
        psi = np.nan_to_num(np.exp(logs - logs.real.max()))
        own, column = place[links.own], place[links.column]
        origin = own[links.row]
        terms = links.element.conj() * psi[origin] * (origin != column)
        parts = (np.bincount(column, x, len(pool)) for x in (terms.real, terms.imag))
        inflow = np.hypot(*parts)
        # In an eigenstate the inflow over the amplitude is an excitation energy.
        live = own[(psi[own] != 0) & (inflow[own] > 0)]
        gap = np.median(inflow[live] / abs(psi[live])) if len(live) else np.inf
        return cls(pool, abs(psi) + inflow / gap)

    def rows(
        self, samples: np.ndarray, capacity: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct samples, and others drawn by importance, `capacity` in all.

        Returns:
            The rows, the row of each sample, and the chance that each row had to be
            drawn; 0 for a sample from outside the surroundings.
        """
        pool, place = distinct(np.concatenate([samples, self.configurations]))
        of_sample, of_own = place[: len(samples)], place[len(samples) :]
        is_kept = np.bincount(of_sample, minlength=len(pool)) > 0
        chances = np.zeros(len(pool))
        chances[of_own] = 1
        is_open = ~is_kept[of_own]
        others, importance = of_own[is_open], self.importance[is_open]
        level = threshold(importance, capacity - is_kept.sum())
        chances[others] = np.minimum(importance / level, 1) if level else importance > 0
        # Even marks along the chances, in order of size, leave little noise.
        others = others[np.argsort(importance, kind="stable")]
        marks = np.floor(np.cumsum(chances[others]) + rng.uniform(1e-6, 1 - 1e-6))
        is_kept[others[np.diff(marks, prepend=0) > 0]] = True
        return pool[is_kept], (np.cumsum(is_kept) - 1)[of_sample], chances[is_kept]
