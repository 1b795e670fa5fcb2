"""What a model's compiled code offers, so that one CPU can leave JAX out."""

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
    def log_psi(self, configurations: Any) -> np.ndarray:
        """Complex log amplitudes."""


class WalkingTwin(Twin):
    """Runs its own chains."""

    @abc.abstractmethod
    def walk(
        self, x: np.ndarray, swaps: np.ndarray, bars: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Runs Metropolis chains: their occupations, logs, and moves taken."""


class UpdatingTwin(WalkingTwin):
    """Takes amplitudes by low-rank updates, and gives whole rows of the Jacobian."""

    @abc.abstractmethod
    def log_psi(self, configurations: Any, bases: Any = None) -> np.ndarray:
        """`bases` gives for each the place of one to update it from."""

    @abc.abstractmethod
    def gradients(self, configurations: np.ndarray) -> np.ndarray:
        """``[real or imaginary part, row, parameter]``."""


class FactoredTwin(Twin):
    """Has real amplitudes, whose gradients are sums of outer products.

    Attributes:
        single_gram: The Gram matrix of :meth:`factors`, in single precision.
        evaluate_block: A Numba function of ``(weights, words, work, values,
            exponents)``, which writes ``psi = values * exp(exponents)`` for `width`
            determinants.
        workspace: From the `weights` to `work`, for one thread.
    """

    single_gram: Callable
    evaluate_block: Any
    weights: Any
    workspace: Callable
    width: int

    @abc.abstractmethod
    def factors(self, configurations: Any, dtype: Any) -> Any:
        """For each leaf, a stack of matrices, two arrays ``[matrix, row, term, :]``."""


class TwinnedModel:
    """A base of the Flax modules that have twins."""

    # Whether the sampled step is to keep a mean of the parameters.
    is_averaged = False
    on_host: Callable[[Mapping[str, Any]], Twin | None]

    def on_device(self, variables: Any) -> Any:
        """``ModelAmplitudes`` that are quicker on an accelerator, if it has any."""


def compiled_twin(model: Any, parameters: Any) -> Twin | None:
    """The model's own compiled code, if it has any and one CPU does all the work."""
    is_alone = devices.on_cpu() and jax.device_count() == 1
    is_twinned = is_alone and isinstance(model, TwinnedModel)
    return model.on_host(parameters) if is_twinned else None


def device_twin(model: Any, variables: Any) -> Any:
    """The model's own ``ModelAmplitudes``, if one accelerator does all the work."""
    is_alone = not devices.on_cpu() and jax.device_count() == 1
    is_twinned = is_alone and isinstance(model, TwinnedModel)
    return model.on_device(variables) if is_twinned else None
