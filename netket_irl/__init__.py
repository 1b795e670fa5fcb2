"""Neural quantum states trained by the linear method, for NetKet."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from netket_irl import driver, errors, lanczos, models, optimizer, sampler
    from netket_irl.chemistry.molecule import Molecule
    from netket_irl.pyscf_plugin.solver import PySCFSolver
    from netket_irl.refinement.refined import Refined
    from netket_irl.spectra.spectrum import Spectrum
    from netket_irl.workflows.ground_state import solve, solve_states
    from netket_irl.workflows.refining import refine
    from netket_irl.workflows.reopening import load
    from netket_irl.workflows.result import Result
    from netket_irl.workflows.scanning import scan
    from netket_irl.workflows.spectra import spectrum

__version__ = "0.1.0"

__all__ = [
    "Molecule",
    "PySCFSolver",
    "Refined",
    "Result",
    "Spectrum",
    "driver",
    "errors",
    "lanczos",
    "load",
    "models",
    "optimizer",
    "refine",
    "sampler",
    "scan",
    "solve",
    "solve_states",
    "spectrum",
]

# Names load on first use: importing NetKet takes seconds, and `--help` must not.
_HOMES = {
    "Molecule": "chemistry.molecule",
    "PySCFSolver": "pyscf_plugin.solver",
    "Refined": "refinement.refined",
    "Result": "workflows.result",
    "Spectrum": "spectra.spectrum",
    "load": "workflows.reopening",
    "refine": "workflows.refining",
    "scan": "workflows.scanning",
    "solve": "workflows.ground_state",
    "solve_states": "workflows.ground_state",
    "spectrum": "workflows.spectra",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
