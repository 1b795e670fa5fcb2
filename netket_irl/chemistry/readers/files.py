"""From a path to bytes or text."""

import gzip
import itertools
import os
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager

from netket_irl.chemistry.readers.text import Text, decode
from netket_irl.errors import InputError, IRLError, TooLargeError
from netket_irl.files import PathLike

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# After unpacking. An FCIDUMP of 100 orbitals without symmetry takes 0.6 GB.
MAX_FILE_BYTES = 2 * 10**9

# Holds any header, and is parsed in a fraction of a second.
_CHUNK_BYTES = 2**19


@contextmanager
def open_bytes(path: PathLike) -> Iterator[tuple[bool, Iterator[bytes]]]:
    """Give whether the content is HDF5, and its chunks, unpacked from any gzip.

    The file's name is put before the message of any of our errors.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A file is given by its path, not by {type(path).__name__}. Pass a "
            "string or a Path."
        )
    try:
        with closing(_chunks(path)) as chunks:
            first = next(chunks, b"")
            yield first.startswith(HDF5_SIGNATURE), itertools.chain([first], chunks)
    except IRLError as error:
        name = os.fsdecode(path)
        if not name.isprintable() or not name:
            name = repr(name[:80])
        raise type(error)(f"{name}: {error}") from None


def is_hdf5(path: PathLike) -> bool:
    """Tell whether this is an HDF5 file, without consuming a pipe."""
    path = os.path.expanduser(path)
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    except OSError:
        return False


@contextmanager
def open_text(path: PathLike) -> Iterator[Text]:
    """Give the text of a file, and put the file's name before any error."""
    with open_bytes(path) as (holds_hdf5, chunks):
        if holds_hdf5:
            raise InputError("This is an HDF5 file. Read it as OpenFermion's data.")
        yield decode(chunks)


def _chunks(path: PathLike) -> Generator[bytes, None, None]:
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        raise InputError("This is a directory. Give the path of a file in it.")
    try:
        with open(path, "rb") as file:
            if file.peek(2).startswith(b"\x1f\x8b"):
                yield from _bounded(gzip.GzipFile(fileobj=file).read)
            else:
                yield from _bounded(file.read)
    except IRLError:
        raise
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError("There is no such file. Check the path.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(
            "The gzip file is cut short or damaged. Copy or compress it again."
        ) from None
    except OSError as error:
        raise InputError(
            f"The file cannot be read ({error.strerror}). Check its path and "
            "permissions."
        ) from None


def _bounded(read: Callable[[int], bytes]) -> Iterator[bytes]:
    size = 0
    while chunk := read(_CHUNK_BYTES):
        size += len(chunk)
        if size > MAX_FILE_BYTES:
            raise TooLargeError(
                f"The limit is {MAX_FILE_BYTES / 1e9:g} GB a file, unpacked, and this "
                "one is larger. Write only the active space or the frame you need."
            )
        yield chunk
