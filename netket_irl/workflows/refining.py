"""The entry point that says how far a trained state is from exact."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import netket as nk

from netket_irl.arguments import checked_count, checked_positive
from netket_irl.driver.choice import require_usable_state
from netket_irl.driver.excited import is_excited
from netket_irl.driver.fingerprint import probes
from netket_irl.driver.molecular import is_steered
from netket_irl.driver.progress import progress_bar
from netket_irl.errors import InputError, UnsupportedError, warn
from netket_irl.montecarlo.amplitudes import amplitudes_of
from netket_irl.montecarlo.checks import is_allowed, require_squared_sampling
from netket_irl.montecarlo.clock import Clock
from netket_irl.montecarlo.reading import RowReader, random_target
from netket_irl.montecarlo.rows import RowSource, rows_of
from netket_irl.operators.hermiticity import require_hermitian
from netket_irl.refinement.bound import TOO_SHORT
from netket_irl.refinement.refined import Refined
from netket_irl.refinement.sampled import SampledRefinement
from netket_irl.refinement.summed import SummedRefinement


def refine(
    state: nk.vqs.VariationalState,
    operator: Any,
    max_time: float = 60.0,
    *,
    obs: Mapping[str, Any] | None = None,
    target_error: float | None = None,
    seed: int = 0,
    show_progress: bool = True,
) -> Refined:
    """Find energies below a trained state's, and from them its distance from exact.

    New chains audit the state's energy. A Lanczos step and Green-function Monte Carlo
    then lower it. The state is left as it was, and Ctrl-C returns what is known.

    The bounds are those of the lowest state with this one's symmetries, so a state that
    was trained with ``orthogonal_to`` is refused.

    Args:
        state: An ``MCState`` or a ``FullSumState``, however it was trained.
        operator: A Hermitian operator on its discrete space.
        max_time: The seconds for the whole call, with compilation.
        obs: Hermitian operators by name, whose values in the network and in the
            projected state are wanted.
        target_error: It ends sooner once no energy's error bar is above this.
        seed: For all that is drawn.
        show_progress: Whether to draw a progress bar on standard error.

    Example:
        >>> import netket as nk, netket_irl as irl
        >>> ising = nk.operator.Ising(nk.hilbert.Spin(0.5, 4), nk.graph.Chain(4), h=1.0)
        >>> state = nk.vqs.FullSumState(ising.hilbert, nk.models.RBM(), seed=0)
        >>> found = irl.refine(state, ising, show_progress=False)
        >>> round(found.fixed_node.mean, 6), found.is_exact
        (-5.226252, True)
    """
    began, seconds = time.monotonic(), checked_positive("max_time", max_time, "a time")
    if target_error is not None:
        target_error = checked_positive("target_error", target_error, "an energy")
    seed, operator = checked_count("seed", seed, 0), _checked(state, operator)
    obs = _checked_observables(state, {} if obs is None else obs)
    work: Any = None
    with progress_bar(
        is_wanted=show_progress, unit="second", total=int(seconds)
    ) as bar:
        clock = Clock(seconds, began, bar)
        with clock.stage():
            if isinstance(state, nk.vqs.FullSumState):
                work = SummedRefinement(state, operator, seed, obs)
                work.run(clock.check)
            else:
                given = amplitudes_of(state), seed, began + seconds
                reader = RowReader(_rows(state, operator), *given)
                reader.on_time = clock.check
                others = {k: RowReader(_rows(state, x), *given) for k, x in obs.items()}
                target = target_error or 0.0
                work = SampledRefinement(state, operator, reader, target, others)
                work.run()
    if clock.is_interrupted:
        if work is None:
            raise KeyboardInterrupt
        return _interrupted(work.result())
    found = work.result()
    if found.distance is None:
        warn(f"refine has no distance after {seconds:g} s: {found.notes['lanczos']}.")
    return found


def _checked(state: Any, operator: Any) -> Any:
    if not isinstance(operator, nk.operator.AbstractOperator):
        raise UnsupportedError(
            "refine takes a state and then a NetKet operator, but got a "
            f"{type(operator).__name__}. For a Result, give result.state and "
            "result.molecule.hamiltonian."
        )
    require_usable_state(state, operator)
    if is_excited(state):
        raise UnsupportedError(
            "This state was trained with orthogonal_to, and refine's bounds would fall "
            "towards the lowest state of its sector. Judge it by its variance. If a "
            "symmetry keeps it from all lower states, refine copy.copy(state)."
        )
    if is_steered(operator):
        raise UnsupportedError(
            "This Hamiltonian pins a total spin, and refine's bounds could fall to a "
            "higher one. Judge the state by its variance. If no higher spin lies "
            "lower, give the Hamiltonian with the same electrons and no pin."
        )
    if not isinstance(state.hilbert, nk.hilbert.DiscreteHilbert):
        raise UnsupportedError(
            "refine needs matrix elements, which a continuous space does not have. "
            "Judge the state by the variance of state.expect(operator)."
        )
    operator = _with_rows(operator)
    if isinstance(state, nk.vqs.MCState):
        require_squared_sampling(state)
    return operator


def _with_rows(operator: Any) -> Any:
    if not hasattr(operator, "row_source"):
        operator = operator.collect()
    rows_of(operator)
    require_hermitian(operator)
    return operator


def _checked_observables(state: Any, obs: Any) -> dict[str, Any]:
    if not isinstance(obs, Mapping):
        raise InputError(
            f'obs must be a dict such as {{"m": operator}}, got {type(obs).__name__}.'
        )
    checked = {}
    for name, operator in obs.items():
        if not isinstance(operator, nk.operator.AbstractOperator):
            raise InputError(
                f"obs[{name!r}] must be a NetKet operator, got "
                f"{type(operator).__name__}."
            )
        if operator.hilbert != state.hilbert:
            raise InputError(
                f"obs[{name!r}] must act on the state's space, {state.hilbert}, but "
                f"acts on {operator.hilbert}."
            )
        try:
            checked[name] = _with_rows(operator)
        except (InputError, UnsupportedError) as error:
            raise type(error)(f"obs[{name!r}] is refused. {error}") from error
        reader = RowReader(rows_of(checked[name]), amplitudes_of(state))
        (targets,) = reader.map(random_target, probes(state.hilbert))
        if not is_allowed(state.hilbert, targets).all():
            raise InputError(
                f"obs[{name!r}] has terms that lead out of {state.hilbert}. Their mean "
                "is 0, so leave them out."
            )
    return checked


def _rows(state: nk.vqs.MCState, operator: Any) -> RowSource:
    is_fermionic = isinstance(state.hilbert, nk.hilbert.SpinOrbitalFermions)
    if is_fermionic and not hasattr(operator, "row_source"):
        # Imported here, so that a spin script loads none of the kernels.
        from netket_irl.hamiltonian.expectation import lean_rows

        return lean_rows(state, operator) or rows_of(operator)
    return rows_of(operator)


def _interrupted(found: Refined) -> Refined:
    notes = {k: "interrupted" if x == TOO_SHORT else x for k, x in found.notes.items()}
    return replace(found, notes=notes)
