"""The ways in which ``solve`` trains a state, and the choice among them."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from netket_irl.engines.base import Engine

# By the value of `model`. They load on first use, so that reading the names is quick.
ENGINES = {
    "arnn": "netket_irl.engines.arnn.engine:ARNNEngine",
    "backflow": "netket_irl.engines.backflow.engine:BackflowEngine",
}
DEFAULT = "arnn"


def engine_named(name: str) -> "Engine":
    """One of `ENGINES`."""
    return resolve_name(ENGINES[name])()


def owner_of(model: object) -> str | None:
    """The name of the engine that trains such a model, if one does."""
    return next((name for name in ENGINES if engine_named(name).owns(model)), None)
