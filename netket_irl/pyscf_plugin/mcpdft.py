"""Lets the gradient of PySCF's MC-PDFT take a single :class:`Result`.

It wraps one state in a list only if that is a NumPy array, and offers no hook.
"""

import sys
from functools import cache, wraps
from typing import Any

import numpy as np

from netket_irl.workflows.result import Result


def accept_results() -> None:
    """If MC-PDFT is in use, hand its gradient a result as the array that it holds."""
    if "pyscf.mcpdft" in sys.modules:
        _wrap_kernel()


@cache
def _wrap_kernel() -> None:
    from pyscf.grad.mcpdft import Gradients

    kernel = Gradients.kernel

    @wraps(kernel)
    def with_array(self: Any, **options: Any) -> Any:
        if isinstance(ci := options.get("ci", self.base.ci), Result):
            options["ci"] = np.array(ci)
        return kernel(self, **options)

    Gradients.kernel = with_array
