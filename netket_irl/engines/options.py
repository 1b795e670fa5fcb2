"""What a caller asks of one solve, checked."""

import time
from dataclasses import dataclass, field, replace
from math import gcd
from typing import Any

import numpy as np

from netket_irl.arguments import checked_count, checked_positive
from netket_irl.driver.outcome import Outcome
from netket_irl.engines import BACKFLOW, ENGINES
from netket_irl.engines.lattice_pin import LatticePin
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.system import LATTICE, System
from netket_irl.models.arnn.sizing import parameter_count

# The ARNN's steps by default. Each is a whole fit, and the first gains the most.
DEFAULT_FITS = 5
# What an ARNN aims at if it is given a max_time alone.
TIMED_ACCURACY = 1e-6
# What a bare call goes on to if its network cannot hold the sector: in hartree, or as
# a part of an operator's largest hopping. And the seconds that it may take for that.
DEFAULT_ACCURACY, DEFAULT_TIME = 1e-3, 600.0


@dataclass(frozen=True)
class SolveOptions:
    """The arguments of :func:`netket_irl.solve`, and when it was called."""

    model: str | None = None
    n_parameters: int | None = None
    accuracy: float | None = None
    max_time: float | None = None
    steps: int | None = None
    seed: int = 0
    chunk_size: int | None = None
    pin: LatticePin | None = None
    is_default: bool = False
    began: float = field(default_factory=time.monotonic)

    @classmethod
    def checked(
        cls,
        model: Any,
        n_parameters: Any,
        accuracy: Any,
        max_time: Any,
        steps: Any,
        seed: Any,
        chunk_size: Any = None,
    ) -> "SolveOptions":
        """Refuse any value that is wrong by itself."""
        if model is not None and not (isinstance(model, str) and model in ENGINES):
            given = repr(model) if isinstance(model, str) else type(model).__name__
            raise InputError(
                f"model must be {', '.join(map(repr, ENGINES))} or None, got {given}. "
                "A model of your own goes to VMC_IRL."
            )
        return cls(
            model,
            None if n_parameters is None else parameter_count(n_parameters),
            None
            if accuracy is None
            else checked_positive("accuracy", accuracy, "an energy"),
            None
            if max_time is None
            else checked_positive("max_time", max_time, "a number of seconds"),
            None if steps is None else checked_count("steps", steps, 0),
            checked_count("seed", seed, 0),
            None if chunk_size is None else checked_count("chunk_size", chunk_size, 1),
        )

    def require_consistent(self) -> None:
        """Refuse values that contradict each other."""
        if self.accuracy is not None and self.steps == 0:
            raise InputError("An accuracy needs at least one step. Raise steps.")
        if self.pin and self.model not in (None, BACKFLOW):
            raise UnsupportedError(
                f"model={self.model!r} cannot keep to {self.pin.words}. Use "
                "model='backflow', in a new run."
            )

    @property
    def is_bare(self) -> bool:
        """Whether nothing says how far to go."""
        return {self.accuracy, self.n_parameters, self.steps, self.max_time} == {None}

    def by_default(self, system: System) -> "SolveOptions":
        """With the default accuracy and time."""
        unit = 1.0
        if system.origin.get(LATTICE):
            one_body = np.abs(system.integrals.one_body)
            hopping = np.triu(one_body, 1).max()
            unit = hopping or one_body.max() or np.abs(system.integrals.two_body).max()
        accuracy = DEFAULT_ACCURACY * float(unit or 1)
        return replace(self, accuracy=accuracy, max_time=DEFAULT_TIME, is_default=True)

    def limit_chunks(self, state: Any) -> None:
        """Hold a state and its chains to the `chunk_size`, in a power of 2."""
        if self.chunk_size:
            state.chunk_size = size = 1 << self.chunk_size.bit_length() - 1
            if not state.sampler.is_exact:
                chains, size = (
                    state.sampler_state,
                    gcd(size, state.sampler.n_chains_per_rank),
                )
                state.sampler = state.sampler.replace(chunk_size=size)
                state.sampler_state = chains

    def outcome(self, model: str | None, reason: str | None = None) -> Outcome:
        """That of a run which has yet to begin."""
        pin = self.pin and self.pin.words
        asked = self.accuracy, self.n_parameters
        return Outcome(model, reason, *asked, pin=pin, is_default=self.is_default)

    def has_idle_time(self, name: str) -> bool:
        """Whether that engine needs an accuracy to make use of the `max_time`."""
        return bool(self.max_time) and not self.accuracy and name != BACKFLOW

    def for_engine(self, name: str) -> "SolveOptions":
        """With an accuracy to grow towards, if only that lets it use a `max_time`."""
        if not self.has_idle_time(name):
            return self
        timed = replace(self, accuracy=TIMED_ACCURACY)
        timed.require_consistent()
        return timed

    def for_state(self, index: int, n_states: int) -> "SolveOptions":
        """With a seed of its own, and an equal share of the time that is left."""
        if n_states == 1:
            return self
        now = time.monotonic()
        # A late state still gets its set-up, and a short final sampling.
        share = self.max_time and max((self.deadline - now) / (n_states - index), 1e-3)
        return replace(self, seed=self.seed + index, max_time=share, began=now)

    @property
    def seconds(self) -> float:
        """For the whole call."""
        return self.max_time or np.inf

    @property
    def deadline(self) -> float:
        """On the clock of ``time.monotonic``."""
        return self.began + self.seconds

    @property
    def n_fits(self) -> int:
        """The most steps for an ARNN."""
        return DEFAULT_FITS if self.steps is None else self.steps
