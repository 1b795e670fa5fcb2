"""The entry point for spectral functions."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import netket as nk
import numpy as np

from netket_irl.arguments import checked_count, checked_positive
from netket_irl.driver.choice import require_usable_state
from netket_irl.driver.excited import is_excited
from netket_irl.driver.progress import progress_bar
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian import owner
from netket_irl.montecarlo.checks import require_squared_sampling
from netket_irl.montecarlo.clock import Clock
from netket_irl.montecarlo.rows import RowSource, rows_of
from netket_irl.operators.hermiticity import require_hermitian
from netket_irl.spectra.probes import NAMES, probe_of
from netket_irl.spectra.sampled import of_samples
from netket_irl.spectra.spectrum import RULES, Spectrum
from netket_irl.spectra.whole import of_full_sum

SPECIES = "alpha", "beta"


def spectrum(
    state: Any,
    probe: Any,
    max_time: float = 60.0,
    *,
    operator: Any = None,
    graph: Any = None,
    species: str = "alpha",
    n_samples: int | None = None,
    n_lines: int | None = None,
    target_error: float | None = None,
    seed: int = 0,
    show_progress: bool = True,
) -> Spectrum:
    """Find the poles and weights of a probe on a trained ground state.

    Nothing is trained, the state is left as it was, and Ctrl-C returns what is known.

    Args:
        state: A :class:`Result`, or an ``MCState`` or ``FullSumState`` with `operator`.
        probe: ``"removal"``, ``"addition"``, ``"spin"`` (``S^z``), ``"charge"``,
            ``"dipole"``, or a list of NetKet operators on the state's space.
        max_time: The seconds for the whole call. A first estimate is always finished.
        operator: The Hamiltonian, unless `state` is a Result.
        graph: The sites' graph; by default the Result's. On a periodic
            ``nk.graph.Lattice``, a named probe is summed with ``exp(i k r) / sqrt(N)``.
        species: The spin of the fermion that is removed or added: ``"alpha"`` for the
            first block of modes, or ``"beta"``.
        n_samples: A sampled state ends after about so many. If that comes well before
            `max_time`, `seed` fixes the result.
        n_lines: For an ARNN, the lowest lines of each irrep for which sets are grown;
            by default 3, or 8 in all if that is more.
        target_error: The sets stop growing once no such line's error is above this; by
            default 1e-4 in the operator's units.
        seed: For all that is drawn.
        show_progress: Whether to draw a progress bar on standard error.

    Example:
        >>> import netket as nk, netket_irl as irl
        >>> ring, spins = nk.graph.Chain(4), nk.hilbert.Spin(0.5, 4, total_sz=0)
        >>> state = nk.vqs.FullSumState(spins, nk.models.RBM(), seed=0)
        >>> h = 0.25 * nk.operator.Heisenberg(spins, ring)
        >>> s = irl.spectrum(state, "spin", operator=h, graph=ring, show_progress=False)
        >>> s.labels[2], s.poles[2].round(8), s.weights[2].round(8)
        (array([3.14159265]), array([1.]), array([0.66666667]))
    """
    began, seconds = time.monotonic(), checked_positive("max_time", max_time, "a time")
    seed, listed, rotation = checked_count("seed", seed, 0), None, None
    if not isinstance(state, nk.vqs.VariationalState):
        state, operator, listed, rotation = _of_result(state, operator)
    system = owner.system_of(operator)
    source, probe = _checked(state, operator), _checked_probe(probe, state, species)
    graph = _checked_graph(system.graph if graph is None and system else graph, state)
    is_sampled = listed is None and isinstance(state, nk.vqs.MCState)
    if is_sampled and (n_lines, target_error) != (None, None):
        raise InputError(
            "n_lines and target_error are for a listed state. Use n_samples."
        )
    if n_samples is not None and not is_sampled:
        raise InputError("This state is listed, and not sampled. Leave n_samples out.")
    count = np.inf if n_samples is None else checked_count("n_samples", n_samples, 1)
    n_lines = 0 if n_lines is None else checked_count("n_lines", n_lines, 1)
    target = 1e-4 if target_error is None else target_error
    target = checked_positive("target_error", target, "an energy")
    with progress_bar(
        is_wanted=show_progress, unit="second", total=int(seconds)
    ) as bar:
        clock = Clock(seconds, began, bar)
        dipoles = system and system.origin.get("dipole_integrals")
        spin = SPECIES.index(species)
        table = probe_of(probe, state.hilbert, graph, spin, rotation, dipoles)
        if listed is not None:
            # Imported here, so that a spin script loads none of the kernels.
            from netket_irl.spectra.determinants import InitialState
            from netket_irl.spectra.grown import GrownSets

            if (initial := InitialState.of(system, listed)).is_small:
                found = initial.whole(table, clock)
            else:
                found = GrownSets(initial, table, n_lines, seed, clock).spectrum(target)
        elif is_sampled:
            is_placed = isinstance(graph, nk.graph.Lattice) and rotation is None
            distances = graph.distances_euclidean() if is_placed else None
            own = table if is_placed else replace(table, lattice=None)
            found = of_samples(state, source, own, distances, count, seed, clock)
        else:
            found = of_full_sum(state, source, table, clock)
    moments = [[x.weights @ x.poles**power for x in found.peaks] for power in (0, 1)]
    rules = {name: np.array(both) for name, *both in zip(RULES, moments, found.moments)}
    notes = found.notes + ("It was interrupted.",) * clock.is_interrupted
    name = probe if isinstance(probe, str) else "operators"
    is_molecular = bool(system and system.unit)
    given = found.peaks, rules, notes, table.lattice, is_molecular
    return Spectrum(name, table.labels, *given)


def _of_result(result: Any, operator: Any) -> tuple:
    """Its state, its Hamiltonian, its vector if that is listed, and its orbitals."""
    from netket_irl.workflows.result import Result, trained_of

    if not isinstance(result, Result):
        raise InputError(
            "spectrum takes a Result, an MCState or a FullSumState, but got a "
            f"{type(result).__name__}."
        )
    if operator is not None:
        raise InputError("A Result has its own Hamiltonian. Leave operator out.")
    trained = trained_of(result)
    if trained.fixed().index:
        raise _excited()
    readout, hamiltonian = trained.readout(), trained.driver.stepper.operator
    vector = readout.vector if readout.is_listed else None
    return trained.state, hamiltonian, vector, trained.rotation


def _excited() -> UnsupportedError:
    return UnsupportedError(
        "This state was trained above others, and a spectrum starts from the lowest "
        "state of a sector. Give that one."
    )


def _checked(state: Any, operator: Any) -> RowSource:
    """The operator's rows, also where the probe leaves the state's space."""
    if not isinstance(operator, nk.operator.AbstractOperator):
        raise InputError(
            f"Give the state's Hamiltonian as operator=, got {type(operator).__name__}."
        )
    require_usable_state(state, operator)
    if is_excited(state):
        raise _excited()
    if isinstance(state, nk.vqs.MCState):
        require_squared_sampling(state)
    if not hasattr(operator, "row_source"):
        operator = operator.collect()
    source = rows_of(operator)
    require_hermitian(operator)
    is_fermionic = isinstance(state.hilbert, nk.hilbert.SpinOrbitalFermions)
    if is_fermionic and not getattr(operator, "row_source", None):
        from netket_irl.hamiltonian.term_rows import TermRows
        from netket_irl.hamiltonian.terms import collected, terms_of

        return TermRows(collected(terms_of(operator)), state.hilbert.size)
    return source


def _checked_probe(probe: Any, state: Any, species: Any) -> Any:
    is_named = isinstance(probe, str)
    if isinstance(probe, nk.operator.AbstractOperator):
        probe = [probe]
    if isinstance(probe, Iterable) and not is_named:
        probe = list(probe)
        is_known = probe and all(
            isinstance(x, nk.operator.AbstractOperator) and x.hilbert == state.hilbert
            for x in probe
        )
    else:
        is_known = is_named and probe in NAMES
    if not is_known:
        raise InputError(
            f"The probe must be one of {', '.join(map(repr, NAMES))}, or a list of "
            f"operators on {state.hilbert}" + f", got {probe!r}" * is_named + "."
        )
    has_species = probe in NAMES[:2] and hasattr(state.hilbert, "n_orbitals")
    if species not in SPECIES[: 1 + has_species]:
        raise InputError(
            "species must be 'alpha', or 'beta' where a fermion is removed or added, "
            f"got {species!r}."
        )
    return probe


def _checked_graph(graph: Any, state: Any) -> Any:
    n_sites = getattr(state.hilbert, "n_orbitals", state.hilbert.size)
    is_fitting = isinstance(graph, nk.graph.AbstractGraph) and graph.n_nodes == n_sites
    if not (graph is None or is_fitting):
        raise InputError(
            f"graph must be NetKet's, with a node for each of the {n_sites} sites."
        )
    return graph
