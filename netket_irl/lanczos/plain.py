"""Plain Lanczos: the paper's Algorithm 2."""

from netket_irl.errors import InputError
from netket_irl.lanczos.factorization import (
    Factorization,
    Matvec,
    Operator,
    Vector,
    checked_start,
)
from netket_irl.lanczos.result import LanczosResult


def plain_lanczos(
    matvec: Matvec, start: Vector, *, m: int = 20, tolerance: float = 1e-12
) -> LanczosResult:
    """The lowest Ritz pair after at most `m` steps of the three-term recurrence.

    It neither restarts nor reorthogonalises, and it never leaves the Krylov space
    of `start`. It is here to be compared with :func:`restarted_lanczos`.

    Args:
        matvec: Applies a Hermitian operator to a vector.
        start: A non-zero NumPy or JAX vector, real or complex.
        m: The most products to spend. As many vectors are stored.
        tolerance: The largest residual that counts as converged, relative to the
            operator's scale.
    """
    if m < 1:
        raise InputError(f"m must be at least 1, got {m}.")
    start = checked_start(start)
    operator = Operator(matvec)
    capacity = min(m, start.size)
    lanczos = Factorization(operator, start, capacity)
    for _ in range(capacity):
        if not lanczos.extend(reorthogonalize=False):
            return lanczos.result(1, "not_finite")
        residual = abs(lanczos.coupling * lanczos.ritz()[1][-1, 0])
        if lanczos.is_invariant or residual <= tolerance * operator.scale:
            return lanczos.result(1, "converged")
    return lanczos.result(1, "max_products")
