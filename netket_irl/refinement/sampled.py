"""Shares the time among the audit, the Lanczos step and the projection."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.errors import InputError, warn
from netket_irl.montecarlo.chains import ReweightedChains
from netket_irl.montecarlo.moments import SAMPLES_PER_PATH, Moments
from netket_irl.montecarlo.reading import RowReader
from netket_irl.refinement.audit import (
    FEWEST_BATCHES,
    compared,
    fault_of,
    flattest_power,
    unseen_error,
)
from netket_irl.refinement.bound import TOO_SHORT, Bound
from netket_irl.refinement.lanczos_step import lanczos_bound
from netket_irl.refinement.observables import Observer
from netket_irl.refinement.phase_search import LOWER_PHASE, PhaseSearch
from netket_irl.refinement.projection import LEAST_ROWS, Population
from netket_irl.refinement.refined import Refined, refined_of

# The samples of a batch. With fewer batches, an error bar would miss rare ones.
BATCH, LEAST_BATCHES = 512, 4
# The audit takes up to so many batches, and past its fewest this share of the time.
AUDIT_BATCHES, AUDIT_SHARE = 16, 0.1
# The projection's rows for each of the Lanczos step's: if it has the higher energy, the
# lower, or no sign problem.
BEHIND, AHEAD, WITHOUT_SIGNS = 0.25, 1.5, 16.0
# It begins only if this share of what is left will bring it to an error bar.
AFFORDABLE = 0.6
# The shares are set again whenever the rows have grown so much.
GROWTH = 1.15
# The search's turns for each of the projection's: until it is ready, and afterwards.
SEARCHING, WATCHING = 2.0, 0.25
# Where rows are counted, a lower phase is followed for so many more turns.
CONFIRMING = 128
UNAUDITED, MISLED = "not audited", "audited: its own chains are misled"


class SampledRefinement:
    """Rows decide what is done next, and the clock only when it ends.

    So a seed fixes the result, unless the time runs short.
    """

    def __init__(
        self,
        state: nk.vqs.MCState,
        operator: Any,
        reader: RowReader,
        target: float,
        obs: Mapping[str, RowReader] | None = None,
    ) -> None:
        self._state, self._operator = state, operator
        self._reader, self._target = reader, target
        self._observer = Observer(obs or {})
        self._length = max(BATCH // state.sampler.n_chains, SAMPLES_PER_PATH)
        # The sampler is compiled for the state's own length already.
        if self._length <= state.chain_length <= 2 * self._length:
            self._length = state.chain_length
        self._chains: ReweightedChains | None = None
        self._moments: Moments | None = None
        self._projection: Population | str = TOO_SHORT
        self._search: PhaseSearch | None = None
        self._note, self._turns = UNAUDITED, 0.0

    def run(self, most_rows: float = np.inf) -> None:
        """Until the target is met, the rows are spent, or the reader's time is."""
        chains = self._chains = ReweightedChains(
            self._state, self._reader, self._length
        )
        chains.advance(may_draw=True)
        if not np.isfinite(chains.figures()[0].energy):
            raise InputError(
                "The local energies are not finite. Check the state's parameters, and "
                "that its sampler keeps to where it is not zero."
            )
        moments = self._begun_moments(chains)
        if isinstance(self._state.sampler, nk.sampler.MetropolisSampler):
            moments = self._audited(moments, most_rows)
        self._note = self._note.removeprefix(UNAUDITED)
        self._projection = self._begun_projection(moments.chains, most_rows)
        self._alternate(moments, most_rows)
        while (search := self._needed_search()) and not search.is_ready:
            search.advance()
        # A lower phase's energy has yet to meet the target.
        turns = 0 if most_rows < np.inf else -np.inf
        while (
            search and _is_lower(found := self._fixed_node()) and self._is_rough(found)
        ):
            search.advance()
            if (turns := turns + 1) >= CONFIRMING:
                break

    def _begun_moments(self, chains: ReweightedChains) -> Moments:
        self._chains, self._moments = chains, None
        moments = Moments(chains)
        self._observer.restart(chains)
        while len(moments) < LEAST_BATCHES:
            moments.advance()
            self._observer.sample(chains)
        self._moments = moments
        return moments

    def _audited(self, own: Moments, most_rows: float) -> Moments:
        """Those of the state's own chains, or of flat ones that contradict them."""
        reader, began = self._reader, time.monotonic()
        late = began + AUDIT_SHARE * (reader.deadline - began)
        flat = ReweightedChains(
            self._state, reader, self._length, flattest_power(own.chains)
        )
        while len(flat.sums) < AUDIT_BATCHES:
            flat.advance()
            is_late = time.monotonic() > late or reader.n_rows > AUDIT_SHARE * most_rows
            if len(flat.sums) >= FEWEST_BATCHES and archive.agreed(is_late):
                break
        finding = compared(own, flat)
        if not (fault := fault_of(finding, self._operator)):
            return own
        self._note = MISLED
        warn(
            f"{fault} The energies of refine are from new, flatter chains.",
            stacklevel=4,
        )
        return self._begun_moments(flat)

    def _begun_projection(
        self, chains: ReweightedChains, most_rows: float
    ) -> Population | str:
        reader = self._reader
        if reader.cutoff:
            return "the operator's rows are too long to follow whole"
        if has_degenerate_irrep(self._state.model):
            return "it would leave the network's irrep, which has several dimensions"
        if AFFORDABLE * (most_rows - reader.n_rows) < LEAST_ROWS:
            return "it needs more than a run spares; call irl.refine"
        seconds = archive.agreed(LEAST_ROWS * reader.pace / AFFORDABLE)
        if archive.agreed(time.monotonic() + seconds > reader.deadline):
            return f"it needs about {seconds:.0f} s; raise max_time"
        self._search = PhaseSearch(chains, self._state.hilbert)
        return Population.of(chains)

    def _needed_search(self) -> PhaseSearch | None:
        """It is, once the projection might be called exact."""
        walkers = self._projection
        is_free = isinstance(walkers, Population) and not walkers.has_signs
        return self._search if is_free and walkers.is_ready else None  # type: ignore[union-attr]

    def _alternate(self, moments: Moments, most_rows: float) -> None:
        reader, checked = self._reader, 0.0
        spent: dict[Moments | Population, float] = {moments: reader.n_rows}
        if isinstance(self._projection, Population):
            spent[self._projection] = 0
        while reader.n_rows < most_rows:
            if reader.n_rows > GROWTH * checked:
                shares, checked = self._shares(moments), reader.n_rows
            if not shares:
                return
            stage, before = min(shares, key=spent.__getitem__), reader.n_rows
            reader.require_time()
            stage.advance()
            if isinstance(stage, Moments):
                self._observer.sample(stage.chains)
            else:
                self._observer.follow(stage)
            # Walkers that cannot move still take time, and so count as rows.
            reader.n_rows = max(reader.n_rows, before + BATCH)
            if isinstance(stage, Moments) or stage.is_ready:
                spent[stage] += (reader.n_rows - before) / shares[stage]
            if stage is not moments and (search := self._needed_search()):
                self._turns += WATCHING if search.is_ready else SEARCHING
                while self._turns >= 1:
                    self._turns -= 1
                    search.advance()

    def _shares(self, moments: Moments) -> dict[Moments | Population, float]:
        """Of the next rows, for each stage whose error bars are above the target."""
        step, walkers = lanczos_bound(moments), self._projection
        shares: dict[Moments | Population, float] = {}
        network = moments.chains.figures()[1].energy
        error = np.inf if isinstance(step, str) else max(step.error, network)
        if np.hypot(error, unseen_error(moments)) > self._target or error == np.inf:
            shares[moments] = 1.0
        if isinstance(walkers, Population):
            bound = walkers.bound()
            if isinstance(bound, str) or isinstance(step, str):
                is_behind = False
            else:
                is_behind = bound.energy > step.energy
            # A lower phase has walkers of its own.
            judged = self._fixed_node()
            if self._is_rough(bound if _is_lower(judged) else judged):
                with_signs = BEHIND if is_behind else AHEAD
                shares[walkers] = with_signs if walkers.has_signs else WITHOUT_SIGNS
        return shares

    def _is_rough(self, bound: Bound | str) -> bool:
        return isinstance(bound, str) or bound.error > self._target

    def _fixed_node(self) -> Bound | str:
        walkers, search = self._projection, self._needed_search()
        own = walkers if isinstance(walkers, str) else walkers.bound()
        return search.judged(own) if search and isinstance(own, Bound) else own

    def result(self) -> Refined:
        """What is known so far."""
        energies = self._energies()
        return replace(energies, obs=self._observer.result(energies))

    def _energies(self) -> Refined:
        chains, step = self._chains, self._moments
        if chains is None or len(chains.sums) < LEAST_BATCHES:
            names = "network", "lanczos", "fixed_node"
            return Refined(notes=dict.fromkeys(names, TOO_SHORT))
        values, errors = chains.figures()
        variance, error = values.variance, errors.energy
        lanczos: Bound | str = TOO_SHORT
        if step is not None:
            variance, lanczos = step.variance()[0], lanczos_bound(step)
            error = math.hypot(error, unseen := unseen_error(step))
            if isinstance(lanczos, Bound):
                lanczos = lanczos._replace(error=math.hypot(lanczos.error, unseen))
        network = nk.stats.Stats(values.energy, error, variance)
        return refined_of(network, lanczos, self._fixed_node(), note=self._note)


def _is_lower(bound: Bound | str) -> bool:
    return isinstance(bound, Bound) and bound.doubt == LOWER_PHASE


def has_degenerate_irrep(model: Any) -> bool:
    """Fixed signs then do not keep a state in it. NetKet's models have these too."""
    characters = getattr(getattr(model, "form", model), "characters", None)
    sizes = np.abs(1 if characters is None else np.asarray(characters))
    return bool(np.ptp(sizes) > 1e-6 * sizes.max())
