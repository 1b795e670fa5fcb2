"""What ``solve`` knows of a run beside its parameters. A checkpoint keeps it."""

import hashlib
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np


class Ending(NamedTuple):
    """A fresh energy, the digest of its parameters, and why training ended there.

    `refined` holds the upper bounds and the distance, as plain values.
    """

    energy: float
    error: float
    variance: float
    digest: str
    stop_reason: str | None = None
    refined: dict[str, Any] | None = None


@dataclass
class Outcome:
    """It holds for as long as the driver's operator and model stay.

    Attributes:
        model: The engine, once it is known.
        model_reason: Why that one was taken.
        accuracy: The one asked for.
        n_parameters: The bound asked for.
        is_contested: Whether another state than the one sought may have been found.
        eigenstate: The digest of parameters that another run showed to be exact.
        ending: That of a sampled run.
        energies: Those of its steps, for the rule that stops it; NaN where unknown.
        larger_set: A working set, with its solution, that no network is fitted on yet.
        pin: A lattice's pinned momentum and irrep, in words.
        is_default: Whether the accuracy and the time are those of a bare call.
        device: What did the work. A list of determinants is the CPU's.
    """

    model: str | None = None
    model_reason: str | None = None
    accuracy: float | None = None
    n_parameters: int | None = None
    is_contested: bool = False
    eigenstate: str | None = None
    ending: Ending | None = None
    energies: list[float] = field(default_factory=list)
    larger_set: dict[str, Any] | None = None
    pin: str | None = None
    is_default: bool = False
    device: str = "CPU"

    def ending_of(self, state: Any) -> Ending | None:
        """The fresh energy, if it is that of the state's present parameters."""
        is_current = self.ending and self.ending.digest == digest_of(state)
        return self.ending if is_current else None

    def to_dict(self) -> dict[str, Any]:
        """A checkpoint's ``notes``."""
        ending = self.ending and self.ending._asdict()
        return vars(self) | {"ending": ending, "energies": np.array(self.energies)}

    @classmethod
    def of(cls, contents: dict[str, Any]) -> "Outcome":
        """That of a checkpoint in any format."""
        notes = dict(contents.get("notes", {}))
        # Up to format 2, the tree step kept the accuracy in its memory.
        if "accuracy" in contents.get("memory", {}):
            notes["accuracy"] = float(contents["memory"]["accuracy"])
        # Up to format 3, a lattice's pin shows only as the reason for the engine.
        pinned = re.match("only it keeps to ([^;]*)", notes.get("model_reason") or "")
        notes.setdefault("pin", pinned and pinned[1])
        notes["ending"] = notes.get("ending") and Ending(**notes["ending"])
        notes["energies"] = list(map(float, notes.get("energies", ())))
        return cls(**notes)


def digest_of(state: Any) -> str:
    """What tells one setting of a state's parameters from another."""
    digest = hashlib.blake2b(digest_size=16)
    for leaf in jax.tree.leaves(state.parameters):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
