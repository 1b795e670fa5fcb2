"""Recognise a file by its content."""

from pathlib import Path

from netket_irl.chemistry.readers import files
from netket_irl.chemistry.readers.fcidump import parse_fcidump
from netket_irl.chemistry.readers.fcidump_header import has_header
from netket_irl.chemistry.readers.geometry_formats import parse_geometry_file
from netket_irl.chemistry.readers.openfermion_data import parse_hdf5
from netket_irl.chemistry.readers.text import decode
from netket_irl.chemistry.records import Geometry, IntegralRecord
from netket_irl.errors import InputError
from netket_irl.files import PathLike


def read_file(path: PathLike, *, frame: int | None = None) -> Geometry | IntegralRecord:
    """Read a geometry, an FCIDUMP or OpenFermion's HDF5 file, whatever its name.

    Args:
        path: The file, which may be compressed with gzip.
        frame: Which of several geometries to take, as in :func:`read_xyz`.

    Raises:
        InputError: If the file is missing, malformed or cut short.
        UnsupportedError: If it holds a crystal, or integrals with no real and
            spin-free form, or is too large.
    """
    with files.open_bytes(path) as (holds_hdf5, chunks):
        text = None if holds_hdf5 else decode(chunks)
        if text and not has_header(text.start):
            return parse_geometry_file(text, frame, Path(path).parent)
        if frame is not None:
            raise InputError(
                "The file holds integrals, which have no frames. Leave out `frame` "
                "(--frame)."
            )
        return parse_fcidump(text) if text else parse_hdf5(path, chunks)


def read_xyz(path: PathLike, *, frame: int | None = None) -> Geometry:
    """Read one molecule from an XYZ file, or from any other file of a geometry.

    Args:
        path: The file, which may be compressed with gzip.
        frame: Which frame, record or model to take, from 0; -1 is the last.
            ``None`` takes the first, and warns if there are more.

    Raises:
        InputError: If the file is missing, malformed or cut short.
        UnsupportedError: If it holds a crystal.
    """
    with files.open_text(path) as text:
        if has_header(text.start):
            raise InputError("This is an FCIDUMP, not a geometry. Read it as one.")
        return parse_geometry_file(text, frame, Path(path).parent)
