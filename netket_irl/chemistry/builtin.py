"""The named geometries."""

import json
from functools import cache
from importlib import resources


@cache
def builtin_geometries() -> dict[str, list]:
    """Atoms in angstrom, by name. The data file credits their source."""
    text = resources.files(__package__).joinpath("builtin.json").read_text()
    return json.loads(text)["geometries"]


def builtin_name(name: str) -> str | None:
    """The built-in name that `name` spells, in any case."""
    return next((x for x in builtin_geometries() if x.lower() == name.lower()), None)
