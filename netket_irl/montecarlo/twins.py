"""What a model's compiled code offers, for one CPU or one accelerator."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from netket_irl.montecarlo import devices


class Twin(abc.ABC):
    """A model's function at fixed real parameters, in single precision."""

    rounding = float(np.finfo(np.float32).eps)

    @abc.abstractmethod
    def walk(
        self, x: np.ndarray, swaps: np.ndarray, bars: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Runs Metropolis chains: their occupations, logs, and moves taken."""


class UpdatingTwin(Twin):
    """Takes amplitudes by low-rank updates, and gives whole rows of the Jacobian."""

    @abc.abstractmethod
    def log_psi(self, configurations: Any, bases: Any = None) -> np.ndarray:
        """`bases` gives for each the place of one to update it from."""

    @abc.abstractmethod
    def gradients(self, configurations: np.ndarray) -> np.ndarray:
        """``[real or imaginary part, row, parameter]``."""


class TwinnedModel:
    """A base of the Flax modules that have twins. Their sampled steps keep a mean."""

    on_host: Callable[[Mapping[str, Any]], UpdatingTwin | None]
    # From variables to ``ModelAmplitudes`` that are a `Twin`, or to None.
    on_device: Callable[[Any], Any]


def compiled_twin(model: Any, parameters: Any) -> UpdatingTwin | None:
    """The model's own compiled code, if it has any and one CPU does all the work."""
    is_alone = devices.on_cpu() and jax.device_count() == 1
    is_twinned = is_alone and isinstance(model, TwinnedModel)
    return model.on_host(parameters) if is_twinned else None


def device_twin(model: Any, variables: Any) -> Any:
    """The model's own ``ModelAmplitudes``, if one accelerator does all the work."""
    is_alone = not devices.on_cpu() and jax.device_count() == 1
    is_twinned = is_alone and isinstance(model, TwinnedModel)
    return model.on_device(variables) if is_twinned else None
