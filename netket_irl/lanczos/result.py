"""What an eigensolver returns."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Status = Literal["converged", "max_products", "not_finite"]


@dataclass(frozen=True)
class LanczosResult:
    """The lowest Ritz pairs of an operator, and what they cost.

    Attributes:
        values: Ritz values, ascending, of shape ``(k,)``.
        vectors: Unit Ritz vectors, one a row, in the start vector's array library.
        residuals: ``|A y - value * y|`` of each pair, from the Lanczos recurrence.
        n_products: How often the operator was applied.
        status: ``"converged"``; ``"max_products"`` if the budget ran out first; or
            ``"not_finite"`` if the operator returned NaN or infinity, in which case
            the values and residuals are NaN.
    """

    values: np.ndarray
    vectors: Any
    residuals: np.ndarray
    n_products: int
    status: Status

    @property
    def converged(self) -> bool:
        """Whether every pair met the tolerance."""
        return self.status == "converged"
