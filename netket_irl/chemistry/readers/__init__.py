"""Readers of geometry and integral files."""

from netket_irl.chemistry.readers.any_file import read_file, read_xyz
from netket_irl.chemistry.readers.arrays import read_arrays
from netket_irl.chemistry.readers.fcidump import read_fcidump
from netket_irl.chemistry.readers.openfermion_data import read_openfermion

__all__ = ["read_arrays", "read_fcidump", "read_file", "read_openfermion", "read_xyz"]
