"""Nested dictionaries of arrays and plain values, as bytes that hold no pickle.

The bytes are a ZIP file, as NumPy's ``.npz`` is: ``contents.json`` holds the tree,
with ``{"npy": name}`` in place of each array, and each array is a ``.npy`` member.
ZIP's checksums reveal damage.
"""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from netket_irl import distributed

INDEX = "contents.json"
Value = TypeVar("Value")


def pack(tree: dict[str, Any]) -> bytes:
    """Serialise a tree. Tuples come back as lists."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def store(value: Any) -> dict[str, str]:
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
            return {"npy": name}

        archive.writestr(INDEX, json.dumps(tree, default=store))
    return buffer.getvalue()


def unpack(data: bytes) -> dict[str, Any]:
    """The tree that :func:`pack` stored. Damage raises what its parsers raise."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(info.compress_type != zipfile.ZIP_STORED for info in archive.filelist):
            raise ValueError("compressed members are not part of the format")

        def load(entry: dict[str, Any]) -> Any:
            if entry.keys() != {"npy"}:
                return entry
            member = io.BytesIO(archive.read(entry["npy"]))
            return np.lib.format.read_array(member, allow_pickle=False)

        return json.loads(archive.read(INDEX), object_hook=load)


def index_of(path: Path) -> Any:
    """The tree in a file, without its arrays."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(INDEX))


def shared(tree: dict[str, Any]) -> dict[str, Any]:
    """Process 0's tree. Every process must make this call."""
    if not distributed.is_distributed():
        return tree
    return unpack(distributed.from_first_process(pack(tree)))


def agreed(value: Value) -> Value:
    """Process 0's plain value, for a decision that all must share."""
    return shared({"value": value})["value"]


def gathered(tree: dict[str, Any]) -> list[dict[str, Any]]:
    """Every process's tree. Every process must make this call."""
    if not distributed.is_distributed():
        return [tree]
    return [unpack(data) for data in distributed.from_every_process(pack(tree))]
