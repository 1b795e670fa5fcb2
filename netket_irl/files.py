"""Writing files so that a crash leaves the old contents or the new, never a mix."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from netket_irl.distributed import from_first_process, is_first_process
from netket_irl.errors import InputError

PathLike = str | os.PathLike[str]
# Past any count that can be trained, so that a wild one is refused at once.
_MOST_STATES = 1000


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.partial")


def write_atomically(path: PathLike, data: bytes, *, sync: bool = True) -> None:
    """Replace a file's contents in one step. Only process 0 writes.

    With `sync`, the data are on the disk first, so they survive a power cut too.
    """
    if not is_first_process():
        return
    target = Path(path).resolve()
    partial = _partial(target)
    try:
        with open(partial, "wb") as file:
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def require_writable(path: PathLike) -> None:
    """Make a file's folder, and fail now if the file could not be written later."""
    reason = ""
    if is_first_process():
        try:
            target = Path(path).resolve()
            if target.exists() and not target.is_file():
                raise OSError(0, "it is not a regular file")
            if target.exists() and not os.access(target, os.W_OK):
                raise OSError(0, "it is read-only")
            target.parent.mkdir(parents=True, exist_ok=True)
            _partial(target).touch()
            _partial(target).unlink()
        except FileExistsError:
            reason = "a file stands where its folder should be"
        except OSError as error:
            reason = error.strerror or str(error)
    if reason := from_first_process(reason.encode()).decode():
        raise InputError(f"Cannot write {path}: {reason}. Choose another path.")


def require_outputs(outputs: Sequence[PathLike], inputs: Sequence[PathLike]) -> None:
    """Fail now if an output would replace an input or another, or cannot be written."""
    taken, clash = {_identity(path): path for path in inputs}, ""
    for path in outputs:
        if (key := _identity(path)) in taken:
            clash = f"Writing {path} would overwrite {taken[key]}"
        taken[key] = path
    if clash := os.fsdecode(from_first_process(os.fsencode(clash))):
        raise InputError(f"{clash}, which this run also uses. Choose another path.")
    for path in outputs:
        require_writable(path)


def write_output(path: PathLike, text: str, inputs: Sequence[PathLike] = ()) -> None:
    """Write a text that the user asked for, unless it would replace an input."""
    require_outputs([path], inputs)
    write_atomically(path, text.encode())


def require_run_outputs(
    out: PathLike | None,
    checkpoint: PathLike | None,
    resume: PathLike | None,
    n_states: int = 1,
    inputs: Sequence[PathLike] = (),
) -> None:
    """:func:`require_outputs` for a solve. A checkpoint may replace its own start."""
    outputs, kept = [], list(inputs)
    for ending in (f".{k}" if k else "" for k in range(min(n_states, _MOST_STATES))):
        outputs += [f"{out}{ending}.log", f"{out}{ending}.mpack"] if out else []
        outputs += [f"{checkpoint}{ending}"] if checkpoint else []
        start = f"{resume}{ending}"
        if resume and not (checkpoint and _identity(start) == _identity(outputs[-1])):
            kept.append(start)
    require_outputs(outputs, kept)


def _identity(path: PathLike) -> tuple[int, int] | str:
    """The same for all spellings of a path, and all links to its file."""
    if os.path.exists(path):
        return os.stat(path).st_dev, os.stat(path).st_ino
    return os.path.realpath(path)


def is_same_file(first: PathLike, second: PathLike) -> bool:
    """Whether process 0 sees one file under both paths."""
    return bool(from_first_process(bytes([_identity(first) == _identity(second)]))[0])


def file_exists(path: PathLike) -> bool:
    """Whether process 0 sees the file."""
    return bool(from_first_process(bytes([Path(path).exists()]))[0])


def save_figure(figure: Any, path: PathLike) -> None:
    """Write a figure atomically, in the format that the path's ending names."""
    ending = Path(path).suffix[1:].lower() or "png"
    if ending not in ("png", "pdf", "svg"):
        raise InputError(f"A plot can be .png, .pdf or .svg, got {path}.")
    require_writable(path)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending, dpi=130)
    write_atomically(path, buffer.getvalue())
