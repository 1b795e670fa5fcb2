"""Keeps a new run from writing over another run's checkpoint."""

import glob
import os
import re
import zipfile
from collections.abc import Container
from contextlib import suppress
from itertools import count
from pathlib import Path

from netket_irl import archive
from netket_irl.distributed import is_first_process
from netket_irl.driver import checkpoint
from netket_irl.errors import CheckpointError, warn
from netket_irl.files import PathLike

# What follows a run's path in the files of all roots that a linear label is picked
# from: those of the Hamiltonian, and of one with its degenerate levels apart.
ROOTS, SPLIT_ROOTS = ".roots", ".split"
Stamp = tuple[int, int]


class Reserved(str):
    """A path that a run has cleared, and that all of its drivers may write to."""


def stamp_of(path: PathLike) -> Stamp | None:
    """What changes whenever the file is replaced."""
    with suppress(FileNotFoundError):
        status = os.stat(path)
        return status.st_ino, status.st_mtime_ns
    return None


def set_aside(path: PathLike, own: Container[Stamp | None] = ()) -> None:
    """Move a checkpoint, with its run's other states, unless its stamp is `own`."""
    target, moved = Path(path).resolve(), None
    is_taken = is_first_process() and target.is_file() and target.stat().st_size > 0
    if not archive.agreed(is_taken and stamp_of(target) not in own):
        return
    if is_first_process() and _level_in(target) is not None:
        names = (target.with_stem(f"{target.stem}.old{k}") for k in count(1))
        moved = next(x for x in names if not (os.path.lexists(x) or _companions(x)))
        for file in (*_companions(target), target):
            file.rename(f"{moved}{file.name.removeprefix(target.name)}")
    if not (name := archive.agreed(moved and moved.name)):
        raise CheckpointError(
            f"{path} holds something else than a checkpoint, which saving would "
            "destroy. Choose another path, or delete that file."
        )
    warn(
        f"{path} held another run's checkpoint, which is now {name}. To go on with a "
        "run, resume it."
    )


def _companions(path: Path) -> list[Path]:
    """A name such as ``r1.5`` may be a ground state's, and so no part of ``r1``."""
    found = []
    for file in path.parent.glob(f"{glob.escape(path.name)}.*"):
        ending = file.name.removeprefix(path.name)
        is_root = re.sub(r"\.\d+$", "", ending) in (ROOTS, SPLIT_ROOTS)
        if is_root or ending[1:].isdigit():
            level = _level_in(file)
            found += [file] if level or is_root and level == 0 else []
    return found


def _level_in(path: Path) -> int | None:
    """The number of states below the file's; ``None`` if it is no checkpoint."""
    with suppress(zipfile.BadZipFile, OSError, KeyError, TypeError, ValueError):
        if (contents := archive.index_of(path))["format"] == checkpoint.FORMAT:
            return checkpoint.level_of(contents) or 0
    return None
