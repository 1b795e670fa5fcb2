"""NetKet's JSON log, written atomically and able to continue an earlier one."""

import io
import json
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.serialization
import netket as nk

from netket_irl.distributed import is_first_process
from netket_irl.errors import warn
from netket_irl.files import PathLike, require_writable, write_atomically


class SafeJsonLog(nk.logging.JsonLog):
    """Writes ``prefix.log`` and ``prefix.mpack`` in NetKet's formats.

    Args:
        prefix: The path of both files, without an ending.
        first_step: Entries of an existing log before this step are kept.
        save_params_every: Steps between two writes of the parameters.
        write_every: The most steps between two writes of the log.
    """

    def __init__(
        self,
        prefix: PathLike,
        first_step: int,
        save_params_every: int,
        write_every: int,
    ) -> None:
        self.log_path, self.parameters_path = f"{prefix}.log", f"{prefix}.mpack"
        require_writable(self.log_path)
        require_writable(self.parameters_path)
        self.parameters_interval = save_params_every
        self.earlier = _entries_before(self.log_path, first_step) if first_step else {}
        super().__init__(str(prefix), "w", save_params=False, write_every=write_every)

    def __call__(self, step: int, item: dict, variational_state: Any = None) -> None:
        super().__call__(step, item, variational_state)
        if step % self.parameters_interval == 0:
            self._write_parameters(variational_state)

    def flush(self, variational_state: Any = None) -> None:
        """Write the log, and the parameters if a state is given."""
        super().flush()
        self._write_parameters(variational_state)

    def serialize(self, path: Any) -> None:
        """Write the log, earlier entries included, to a path or a binary stream."""
        if not is_first_process():
            return
        buffer = io.BytesIO()
        super().serialize(buffer)
        data = buffer.getvalue()
        if self.earlier:
            data = json.dumps(_joined(self.earlier, json.loads(data))).encode()
        if hasattr(path, "write"):
            path.write(data)
        else:
            has_ending = str(path).endswith((".log", ".json"))
            write_atomically(path if has_ending else f"{path}.json", data, sync=False)

    def _write_parameters(self, state: Any) -> None:
        if state is not None:
            variables = nk.jax.sharding.extract_replicated(state.variables)
            data = flax.serialization.to_bytes(variables)
            write_atomically(self.parameters_path, data, sync=False)


def _entries_before(path: str, step: int) -> dict[str, Any]:
    def trimmed(node: Any) -> Any:
        if isinstance(node, list):
            return [trimmed(child) for child in node]
        if "iters" not in node:
            return {key: trimmed(child) for key, child in node.items()}
        count = bisect_left(node["iters"], step)
        return _columns(lambda column: column[:count], node)

    if not (is_first_process() and Path(path).exists()):
        return {}
    try:
        return trimmed(json.loads(Path(path).read_bytes()))
    except (ValueError, TypeError, AttributeError):
        Path(path).replace(f"{path}.damaged")
        warn(
            f"{path} is not a readable log. It is kept as {path}.damaged, and a new "
            "one begins.",
            stacklevel=4,
        )
        return {}


def _columns(function: Callable[[list], list], node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _columns(function, child) for key, child in node.items()}
    return function(node) if isinstance(node, list) else node


def _joined(old: Any, new: Any, is_history: bool = False) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        is_history = is_history or "iters" in old
        both = {
            key: _joined(old[key], new[key], is_history) for key in old if key in new
        }
        return old | new | both
    if isinstance(old, list) and isinstance(new, list):
        return old + new if is_history else [_joined(*pair) for pair in zip(old, new)]
    return new
