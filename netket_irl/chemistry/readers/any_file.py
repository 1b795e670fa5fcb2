"""Recognise a file by its content."""

import io

from netket_irl.chemistry.readers import files
from netket_irl.chemistry.readers.fcidump import parse_fcidump
from netket_irl.chemistry.readers.fcidump_header import check_start, has_header
from netket_irl.chemistry.readers.openfermion_data import parse_hdf5
from netket_irl.chemistry.readers.xyz import parse_xyz
from netket_irl.chemistry.records import Geometry, IntegralRecord
from netket_irl.errors import InputError
from netket_irl.files import PathLike


def read_file(path: PathLike, *, frame: int | None = None) -> Geometry | IntegralRecord:
    """Read an XYZ, FCIDUMP or OpenFermion HDF5 file, whatever its name.

    Args:
        path: The file, which may be compressed with gzip.
        frame: The frame of an XYZ file, as in :func:`read_xyz`.

    Raises:
        InputError: If the file is missing, malformed or cut short.
        UnsupportedError: If it holds a crystal, or integrals with no real and
            spin-free form, or is too large.
    """
    with files.naming(path):
        if files.is_hdf5(path):
            _require_no_frame(frame)
            return parse_hdf5(path)
        data = files.read_bytes(path, check_start)
        if data.startswith(files.HDF5_SIGNATURE):
            _require_no_frame(frame)
            return parse_hdf5(io.BytesIO(data))
        text = files.decode(data)
        del data
        if has_header(text):
            _require_no_frame(frame)
            return parse_fcidump(text)
        return parse_xyz(text, frame)


def _require_no_frame(frame: int | None) -> None:
    if frame is not None:
        raise InputError(
            "The file holds integrals, which have no frames. Leave out `frame` "
            "(--frame)."
        )
