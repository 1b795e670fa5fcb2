"""Writing files so that a crash leaves the old contents or the new, never a mix."""

import os
from pathlib import Path

from netket_irl.distributed import from_first_process, is_first_process
from netket_irl.errors import InputError

PathLike = str | os.PathLike[str]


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


def file_exists(path: PathLike) -> bool:
    """Whether process 0 sees the file."""
    return bool(from_first_process(bytes([Path(path).exists()]))[0])
