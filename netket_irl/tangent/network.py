"""A NetKet model as a function of one real vector of parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from netket.vqs import VariationalState

from netket_irl.errors import UnsupportedError
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import double, model_amplitudes
from netket_irl.montecarlo.twins import Twin, compiled_twin
from netket_irl.step import PyTree, StepOptions
from netket_irl.tangent import frozen

# Holomorphy is tested off the parameters, where zeros could hide a conjugate.
TEST_OFFSET = 0.01
# Derivatives keep every layer's values, and take about so many times the memory.
BACKWARD_COST = 4
# Powers of the rounding error: the best spacing of a central difference, and a
# mismatch far above that difference's error, which has the power 2/3.
SPACING_POWER, MISMATCH_POWER = 1 / 3, 0.3


@dataclass(frozen=True)
class Model:
    """All that compiled code needs to know of a model. Equal models share the code.

    In the flat vector a complex parameter is its real part, then its imaginary part.
    """

    apply: Callable
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    def unflatten(self, theta: jax.Array) -> PyTree:
        """The tree of parameters, in their own types."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes):
            stop = start + math.prod(shape) * (2 if dtype.kind == "c" else 1)
            leaf = theta[start:stop]
            if dtype.kind == "c":
                leaf = jax.lax.complex(*leaf.reshape(-1, 2).T)
            leaves.append(leaf.reshape(shape).astype(dtype))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, parameters: PyTree, rest: PyTree, x: jax.Array) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return self.apply({"params": parameters, **rest}, x).reshape(len(x))


class Network:
    """The model of a state, evaluated in blocks that honour its ``chunk_size``.

    Attributes:
        theta: The parameters that are not frozen, flat and in double precision.
        rest: The state's other variables, and the frozen parameters.
        epsilon: The rounding error of the least precise parameter.
        rounding: That of :meth:`log_psi`, which may be larger.
        block: The configurations in one model call, over all devices.
        backward_block: The same for a call that takes derivatives.
    """

    def __init__(
        self, state: VariationalState, options: StepOptions | None = None
    ) -> None:
        options = options or StepOptions()
        self._psi = model_amplitudes(state, may_be_twin=options.frozen is None)
        apply, free = self._psi.apply, state.parameters
        self.rest = {k: x for k, x in self._psi.variables.items() if k != "params"}
        if options.frozen is not None:
            free, held = frozen.split(free, options.frozen)
            apply = frozen.OfFreeParameters(apply)
            self.rest = {**self.rest, frozen.HELD: held}
        leaves, structure = jax.tree.flatten(free)
        if not leaves or not all(jnp.issubdtype(a.dtype, jnp.inexact) for a in leaves):
            raise UnsupportedError(
                "The model needs parameters, all of them real or complex, but their "
                f"types are {[str(leaf.dtype) for leaf in leaves]}."
            )
        self.model = Model(
            apply,
            structure,
            tuple(leaf.shape for leaf in leaves),
            tuple(np.dtype(leaf.dtype) for leaf in leaves),
        )
        self.theta = np.concatenate([as_real(devices.to_host(a)) for a in leaves])
        self._last: tuple = None, None
        self.epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)
        self.rounding = max(self.epsilon, self._psi.rounding)
        self.block = self._psi.small
        most = self.block
        if not devices.on_cpu():
            most = min(most, max(self._psi.block // BACKWARD_COST, 1))
        self.backward_block = devices.limited(most, options.chunk_size_bwd)

    def arguments(self, theta: np.ndarray) -> PyTree:
        """`theta` in the form that :attr:`model` takes."""
        if theta is not self._last[0]:
            self._last = theta, _unflatten(self.model, theta)
        return self._last[1]

    def parameters(self, theta: np.ndarray) -> PyTree:
        """`theta` in the form that the state stores."""
        free = self.arguments(theta)
        held = self.rest.get(frozen.HELD)
        return free if held is None else frozen.merged(free, held)

    def at(self, theta: np.ndarray) -> Any:
        """The :class:`.Amplitudes` of any parameters."""
        variables = {"params": self.arguments(theta), **self.rest}
        return replace(self._psi, apply=self.model.apply, variables=variables)

    def log_psi(self, theta: np.ndarray, configurations: Any) -> np.ndarray:
        """As :meth:`.Amplitudes.log_psi`, at any parameters."""
        return self.at(theta).log_psi(configurations)

    def is_holomorphic(self, configurations: np.ndarray) -> bool:
        """Whether the Cauchy-Riemann equations hold at a random point nearby."""
        if any(dtype.kind != "c" for dtype in self.model.dtypes):
            return False
        x = configurations[: self.block]
        offset, direction = np.random.default_rng(0).normal(size=(2, len(self.theta)))
        point = self.theta + TEST_OFFSET * offset
        direction *= self.epsilon**SPACING_POWER / len(direction) ** 0.5
        with np.errstate(invalid="ignore"):
            along, across = (
                principal(self.log_psi(point + v, x) - self.log_psi(point - v, x))
                for v in (direction, as_real(1j * direction.view(complex)))
            )
        seen = np.isfinite(along) & np.isfinite(across)
        mismatch = np.linalg.norm(across[seen] - 1j * along[seen])
        return bool(
            mismatch < self.epsilon**MISMATCH_POWER * np.linalg.norm(along[seen])
        )

    def has_moving_phase(self, configurations: np.ndarray) -> bool:
        """Whether a random change of the parameters does more to phases than signs."""
        x = configurations[: self.block]
        offset = np.random.default_rng(0).normal(size=len(self.theta))
        moved = self.log_psi(self.theta + TEST_OFFSET * offset, x)
        turns = moved.imag - self.log_psi(self.theta, x).imag
        return bool((abs(np.sin(turns - turns[0])) > self.epsilon**0.5).any())


class CompiledNetwork(Network):
    """One that leaves JAX out, for sampled work on one CPU."""

    def __init__(self, state: VariationalState, options: StepOptions | None) -> None:
        super().__init__(state, options)
        self._on_host, self.rounding = state.model.on_host, Twin.rounding

    def at(self, theta: np.ndarray) -> Any:
        shapes = self.model.shapes
        parts = np.split(theta, np.cumsum([math.prod(shape) for shape in shapes]))
        return self._on_host(
            self.model.structure.unflatten(map(np.reshape, parts, shapes))
        )


def sampled_network(state: VariationalState, options: StepOptions) -> Network:
    """The state's model, in its own compiled code if it has any that applies."""
    has_twin = options.frozen is None and compiled_twin(state.model, state.parameters)
    return (CompiledNetwork if has_twin else Network)(state, options)


def as_real(array: np.ndarray) -> np.ndarray:
    """Flat and in double precision, with each complex number as two entries."""
    return np.ascontiguousarray(double(array)).reshape(-1).view(float)


def principal(logarithm: np.ndarray) -> np.ndarray:
    """The same logarithm with its imaginary part between -pi and pi."""
    if logarithm.dtype.kind != "c":
        return logarithm
    return logarithm - 2j * np.pi * np.round(logarithm.imag / (2 * np.pi))


@partial(jax.jit, static_argnums=0)
def _unflatten(model: Model, theta: jax.Array) -> PyTree:
    return jax.tree.map(devices.replicate, model.unflatten(theta))
