"""Where the logs and checkpoints of one call go."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from netket_irl.driver.replacing import Reserved, set_aside
from netket_irl.errors import InputError
from netket_irl.files import PathLike, is_same_file, require_run_outputs


class RunFiles(NamedTuple):
    """The paths that ``solve`` takes. They are those of the lowest state."""

    out: PathLike | None = None
    checkpoint: PathLike | None = None
    resume: PathLike | None = None

    def require_paths(self) -> None:
        """Refuse anything else."""
        for name, path in self._asdict().items():
            if path is not None and not isinstance(path, str | os.PathLike):
                raise InputError(f"{name} must be a path, got {path!r}.")

    def require_writable(self, n_states: int, inputs: Sequence[PathLike]) -> None:
        """Fail now if a file could not be written, or would replace an input."""
        require_run_outputs(*self, n_states, inputs)

    def ending_in(self, ending: str) -> "RunFiles":
        """The same paths, made longer."""
        return RunFiles(*(x and f"{os.fspath(x)}{ending}" for x in self))

    def of_state(self, level: int) -> "RunFiles":
        """Those of the state with so many below it."""
        return self.ending_in(f".{level}" if level else "")

    def reserved(self, is_resumed: bool) -> Reserved | None:
        """The checkpoint's path, cleared of any run but the one that is resumed."""
        if not self.checkpoint:
            return None
        start = self.resume if is_resumed else None
        if not (start and is_same_file(start, self.checkpoint)):
            set_aside(self.checkpoint)
        return Reserved(os.fspath(self.checkpoint))
