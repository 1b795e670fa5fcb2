"""Copies of a state's chains at any power of it, and the energy that they give."""

from typing import Any, NamedTuple

import jax
import netket as nk
import numpy as np

from netket_irl._netket_private import sampled_model
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.reading import RowReader
from netket_irl.montecarlo.rows import distinct
from netket_irl.montecarlo.sums import ChainSums, jackknife

# Samples of each chain that are dropped before the first batch.
WARM_UP = 16


class Figures(NamedTuple):
    """Means over ``|psi|^2``. The `height` is that of ``log |psi|``."""

    energy: float
    variance: float
    height: float
    height_spread: float


class ReweightedChains:
    """Draws batches from ``|psi|^power``, and weighs them back to ``|psi|^2``.

    At the power 2 the chains begin where the state's own are, and else far from them.
    The state is left as it was.

    Attributes:
        samples: ``[chain, link, site]``, of the last batch.
        log_weights: For each batch, what weighs its samples back.
        rests: The last batch's local energies, less the `centre`.
        centre: An energy near the mean, from which local energies are measured.
        sums: Those of 1, the local energy, its square, the height and its square.
        highest: The sample with the largest amplitude in each batch.
    """

    def __init__(
        self,
        state: nk.vqs.MCState,
        reader: RowReader,
        length: int,
        power: float = 2,
        warm_up: int = WARM_UP,
    ) -> None:
        self.reader, self.power = reader, power
        self._length, self._inputs = length, sampled_model(state)
        self._sampler = _at_power(state.sampler, power)
        chains = self._begun(state.sampler_state)
        self._chains = self._sampler.reset(*self._inputs, chains)
        self.sums, self.centre = ChainSums(self._sampler.n_chains), np.nan
        self.highest: list[np.ndarray] = []
        self.log_weights: list[np.ndarray] = []
        warm_up = max(warm_up, state.n_discard_per_chain)
        for _ in range(0 if self._sampler.is_exact else -(-warm_up // length)):
            self.draw()

    def _begun(self, own: Any) -> Any:
        seed = int(self.reader.rng.integers(2**31))
        if not isinstance(self._sampler, nk.sampler.MetropolisSampler):
            return self._sampler.init_state(*self._inputs, seed=seed)
        x = np.array(devices.to_host(own.σ))
        x = x if self.power == 2 else self.reader.scattered(x).astype(x.dtype)
        if isinstance(own.σ, jax.Array):
            # Not by `init_state`, which would be compiled again for trained parameters.
            key = jax.random.fold_in(own.rng, seed)
            return own.replace(σ=jax.device_put(x, own.σ.sharding), rng=key)
        chains = self._sampler.init_state(*self._inputs, seed=seed)
        chains.σ = x
        return chains

    def draw(self) -> np.ndarray:
        """A batch of samples that is not taken in."""
        self.reader.require_time()
        drawn, self._chains = self._sampler.sample(
            *self._inputs, state=self._chains, chain_length=self._length
        )
        self.samples = devices.to_host(drawn)
        return self.samples.reshape(-1, self.samples.shape[-1])

    def advance(self, may_draw: bool = False) -> None:
        """Take in one more batch. With `may_draw` it sets the reader's cutoff."""
        x = self.draw()
        if may_draw:
            self.reader.allow_drawing(x)
        logs, local, noise, _ = self.reader.local(x)
        heights = logs.real
        # A chain can start on a zero of the state.
        with np.errstate(all="ignore"):
            weights = np.where(heights == -np.inf, heights, (2 - self.power) * heights)
            if np.isnan(self.centre):
                self.centre = float(local[heights.argmax()].real)
                self._base = heights.max()
            self.rests = rest = local - self.centre
            rise = heights - self._base
            terms = np.ones(len(x)), rest.real, abs(rest) ** 2 - noise, rise, rise**2
        self.sums.add(len(self.sums), np.array(terms), weights)
        self.highest.append(x[heights.argmax()])
        self.log_weights.append(weights)

    @property
    def n_effective(self) -> float:
        """How many samples of equal weight would do as well, if none were related."""
        logs = np.concatenate(self.log_weights)
        weights = np.exp(logs - logs.max())
        return float(weights.sum() ** 2 / (weights @ weights))

    def figures(self) -> tuple[Figures, Figures]:
        """The values, and their standard errors."""

        def of(sums: np.ndarray) -> tuple[float, ...]:
            _, mean, square, rise, rise_square = sums / sums[0]
            spread = max(rise_square - rise**2, 0) ** 0.5
            variance = max(square - mean**2, 0)
            return self.centre + mean, variance, self._base + rise, spread

        values, errors = jackknife(self.sums.groups(len(self.sums)), of)
        return Figures(*values.tolist()), Figures(*errors.tolist())

    def frozen_on(self) -> np.ndarray | None:
        """The configuration that holds most of the last batch's weight, if one does."""
        configurations, place = distinct(
            self.samples.reshape(-1, self.samples.shape[-1])
        )
        weights = np.bincount(
            place, np.exp(self.log_weights[-1] - self.log_weights[-1].max())
        )
        return (
            configurations[weights.argmax()]
            if 2 * weights.max() > weights.sum()
            else None
        )

    def resampled(self, count: int) -> np.ndarray:
        """Samples of ``|psi|^2`` from the last batch, of as many chains as may be."""
        x = self.samples.swapaxes(0, 1).reshape(-1, self.samples.shape[-1])
        heights = self.reader.psi.log_psi(x).real
        x, heights = x[heights > -np.inf], heights[heights > -np.inf]
        weights = np.exp((2 - self.power) * (heights - heights.max()))
        return x[combed(weights, count, self.reader.rng)]


def combed(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places that follow the weights, drawn with the least noise."""
    running = np.cumsum(weights)
    teeth = (np.arange(count) + rng.random()) / count * running[-1]
    return np.minimum(np.searchsorted(running, teeth), len(weights) - 1)


def _at_power(sampler: Any, power: float) -> Any:
    """A whole power keeps the old one's type, so that nothing is compiled again."""
    if power == 2:
        return sampler
    old = sampler.machine_pow
    value = float(power) if old.dtype.kind == "f" else power
    array = jax.numpy.array if isinstance(old, jax.Array) else np.array
    return sampler.replace(machine_pow=array(value))
