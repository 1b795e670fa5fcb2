"""What the parts of ``Result`` that give properties have in common."""

from collections.abc import Callable
from typing import Any

from netket_irl.properties.fixed_state import FixedState


class Properties:
    """Those of one state. ``Result`` replaces it whenever its parameters change."""

    def __init__(self, fixed: FixedState) -> None:
        self._own = fixed

    @property
    def _fixed(self) -> FixedState:
        return self._own

    def _bias(
        self, kind: type, measure: Callable, is_linear: bool = True, unit: Any = 1.0
    ) -> Any:
        """What the fit has done to a property, plus its range over the level.

        It is measured on other states, each as an object of this `kind`.
        """
        spread = self._fixed.spread(lambda x: measure(kind(x)), is_linear, unit)
        target = self._fixed.target
        return spread + (abs(measure(self) - measure(kind(target))) if target else 0.0)
