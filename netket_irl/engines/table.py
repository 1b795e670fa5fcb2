"""The engines by name."""

from pkgutil import resolve_name

from netket_irl.engines import ARNN, BACKFLOW
from netket_irl.engines.base import Engine

# They load on first use, so that a run waits only for its own.
CLASSES = {
    ARNN: "netket_irl.engines.arnn.engine:ARNNEngine",
    BACKFLOW: "netket_irl.engines.backflow.engine:BackflowEngine",
}


def engine_named(name: str) -> Engine:
    """One of ``ENGINES``."""
    return resolve_name(CLASSES[name])()
