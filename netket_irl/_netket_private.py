"""Every use of NetKet's private names, so that an upgrade has one file to check."""

from collections.abc import Callable
from typing import Any

import netket as nk


def apply_function(state: nk.vqs.VariationalState) -> Callable:
    """``(variables, configurations) -> log psi``, hashable, for Linen and NNX."""
    return state._apply_fun


class VMCHooks(nk.driver.VMC):
    """NetKet's VMC driver, with its private fields and hooks under names of ours."""

    @property
    def _hamiltonian(self) -> Any:
        return self._ham

    def _step_log(self) -> dict[str, Any]:
        """Entries to add to the log of the step just computed."""
        return {}

    def _log_additional_data(self, log_dict: dict) -> None:
        super()._log_additional_data(log_dict)
        log_dict.update(self._step_log())
