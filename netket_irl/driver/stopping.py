"""Stops a run once its energy no longer falls by more than its noise."""

from typing import Any

import netket as nk
import numpy as np
from netket.utils import struct

from netket_irl.arguments import require_size
from netket_irl.driver.auditing import Auditor
from netket_irl.errors import InputError

# The verdict must hold for this share of a window, since noise hides a slope at times.
CONFIRMATION = 0.5
# A fall of this share of the energy is rounding.
ROUNDING = 1e-13
# A rise of this many usual changes is no noise, but another operator or network.
JUMP = 10


class PlateauStopping(nk.callbacks.AbstractCallback, mutable=True):  # type: ignore[call-arg]
    """A callback that ends a run when the energy has stopped falling.

    It compares the mean energy of the last `window` steps with that of the `window`
    before. The run ends once the fall between them has stayed within its standard
    error, plus `tolerance`, for half a window. It also ends in an eigenstate. A
    sudden rise, as from a changed operator, starts the comparison afresh. A plateau
    may be a local minimum, so judge the result by :func:`netket_irl.refine`. New
    chains audit it first. If they find a false peak, a warning says so, and
    ``VMC_IRL`` goes on from an earlier network.

    Args:
        window: A longer one sees a slower fall, and stops later.
        tolerance: A fall per window that is not worth waiting for, in the
            Hamiltonian's units. Exact sums have no noise, so give them one.

    Attributes:
        has_stopped: Whether it ended the last run.

    Example:
        >>> import netket as nk, netket_irl as irl
        >>> ising = nk.operator.Ising(nk.hilbert.Spin(0.5, 4), nk.graph.Chain(4), h=1.0)
        >>> state = nk.vqs.FullSumState(ising.hilbert, nk.models.RBM(), seed=0)
        >>> driver = irl.driver.VMC_IRL(ising, variational_state=state)
        >>> rule = irl.driver.PlateauStopping(window=5, tolerance=1e-3)
        >>> _ = driver.run(99, callback=rule, show_progress=False)  # doctest: +ELLIPSIS
        Stopping early because of : ...
        >>> rule.has_stopped, round(driver.report["energy"], 2)
        (True, -5.23)
    """

    window: int = struct.field(pytree_node=False, serialize=False)
    tolerance: float = struct.field(pytree_node=False, serialize=False)
    has_stopped: bool = struct.field(pytree_node=False, serialize=False)
    _energies: np.ndarray = struct.field(pytree_node=False, serialize=True)
    _errors: np.ndarray = struct.field(pytree_node=False, serialize=True)
    _n_flat: int = struct.field(pytree_node=False, serialize=True)
    _is_eigenstate: bool = struct.field(pytree_node=False, serialize=False)
    _auditor: Auditor = struct.field(pytree_node=False, serialize=False)

    def __init__(self, window: int = 50, tolerance: float = 0.0) -> None:
        require_size("window", window, least=2)
        if not isinstance(tolerance, int | float | np.floating) or not tolerance >= 0:
            raise InputError(f"tolerance must be a number >= 0, got {tolerance!r}.")
        self.window, self.tolerance = int(window), float(tolerance)
        self.has_stopped, self._auditor = False, Auditor()
        self._forget()

    def _forget(self) -> None:
        self._energies = self._errors = np.full(2 * self.window, np.nan)
        self._n_flat, self._is_eigenstate = 0, False

    def on_run_start(self, step: int, driver: Any) -> None:
        """:meta private:"""
        self.has_stopped = self._is_eigenstate = False
        self._auditor.begin()

    def on_step_end(self, step: int, log_data: dict, driver: Any) -> None:
        """:meta private:"""
        if not hasattr(driver, "auditor"):
            self._auditor.note(step, log_data["Energy"], driver)
        energy = log_data["Energy"]
        mean, error = complex(energy.mean).real, float(energy.error_of_mean)
        margin = self.tolerance + ROUNDING * abs(mean)
        if mean - self._energies[-1] > JUMP * self._usual_change(error) + margin:
            self._forget()
        self._energies = np.append(self._energies[1:], mean)
        self._errors = np.append(self._errors[1:], error)
        self._is_eigenstate = getattr(driver, "converged", False)
        fall, noise = self._trend()
        is_flat = fall <= noise + margin and not _is_saving(log_data, driver)
        self._n_flat = self._n_flat + 1 if is_flat else 0

    # Not at the end of a step, which NetKet would then leave uncounted.
    def on_step_start(self, step: int, log_data: dict, driver: Any) -> None:
        """:meta private:"""
        # A callback may have changed the operator since.
        if self._is_eigenstate and driver.converged:
            reason = "the network is an eigenstate."
        elif self._n_flat >= CONFIRMATION * self.window:
            fall, noise = self._trend()
            reason = (
                f"the energy changed by {-fall:+.1e} +- {noise:.1e} over the last "
                f"{self.window} steps."
            )
        else:
            return
        self._forget()
        if not getattr(driver, "auditor", self._auditor).audit(driver):
            self.has_stopped = True
            raise nk.callbacks.StopRun(reason)

    def _usual_change(self, error: float) -> float:
        """From one step to the next, or `error` if that is more."""
        changes = abs(np.diff(self._energies[-self.window :]))
        known = changes[np.isfinite(changes)]
        return np.fmax(np.median(known), error) if len(known) else np.inf

    def _trend(self) -> tuple[float, float]:
        """The fall from the older window to the newer, and its error; NaN at first."""
        older, newer = np.split(self._energies, 2)
        # The newer window's noise stands for both: a wild start must not pass as noise.
        variance = np.mean(self._errors[self.window :] ** 2)
        if np.isnan(variance):
            # Too few samples for error bars. Differences leave the trend out.
            variance = np.var(np.diff(newer)) / 2
        return fall_between(older, newer, variance, variance)


def fall_between(
    older: np.ndarray, newer: np.ndarray, before: float, after: float
) -> tuple[float, float]:
    """From one window's mean to the other's, and its error, given a step's variance."""
    error = (before / len(older) + after / len(newer)) ** 0.5
    return older.mean() - newer.mean(), error


def _is_saving(log_data: dict, driver: Any) -> bool:
    """Whether the step left samples unused, which may yet end the plateau."""
    used = log_data.get("IRL", {}).get("n_samples")
    return used is not None and used < driver.state.n_samples
