"""Implicitly restarted Lanczos: the paper's Algorithm 1."""

from dataclasses import replace
from functools import partial

import numpy as np

from netket_irl.errors import InputError
from netket_irl.lanczos.factorization import (
    ROUNDING,
    Factorization,
    Matvec,
    Operator,
    Vector,
    checked_start,
    norm,
    remove_span,
)
from netket_irl.lanczos.result import LanczosResult


def restarted_lanczos(
    matvec: Matvec,
    start: Vector,
    *,
    k: int = 1,
    m: int = 20,
    tolerance: float = 1e-12,
    max_products: int = 10_000,
    find_degenerate: bool = False,
) -> LanczosResult:
    """The `k` lowest eigenpairs of a Hermitian operator, from its products alone.

    Whenever the basis reaches `m` vectors, shifted QR steps at the unwanted Ritz
    values shrink it by half. If it closes on an invariant subspace (a breakdown),
    the search goes on outside that subspace, so that even an excited eigenvector
    serves as a start.

    Args:
        matvec: Applies the operator to a vector.
        start: A non-zero NumPy or JAX vector, real or complex.
        k: How many pairs to find.
        m: The largest basis. ``m + 1`` vectors are stored.
        tolerance: Pairs have converged when ``|A y - value * y| <= tolerance * s``,
            where ``s <= |A|`` is the longest image of a unit vector seen. It is
            raised to the vectors' machine epsilon if it lies below that.
        max_products: The budget of products.
        find_degenerate: One Krylov sequence sees one vector of each eigenspace.
            If true, search again outside the pairs found until nothing lower
            turns up. That finds every copy, for two to three times the products.

    Example:
        >>> levels = np.arange(100.0) + 1
        >>> result = restarted_lanczos(lambda v: levels * v, np.ones(100), k=2)
        >>> result.values.round(10), result.status
        (array([1., 2.]), 'converged')
    """
    start = checked_start(start)
    if not 1 <= k <= start.size:
        raise InputError(f"k must lie between 1 and {start.size}, got {k}.")
    if m <= k and m < start.size:
        raise InputError(f"m must exceed k = {k}, got {m}.")
    if not tolerance >= 0 or max_products < k:
        raise InputError(
            "tolerance must not be negative and max_products must be at least k, "
            f"got {tolerance} and {max_products}."
        )
    operator = Operator(matvec)
    search = partial(_search, operator, m, tolerance, max_products)
    found, broke_down = search(start, None, k)
    if not (broke_down or find_degenerate):
        return found

    xp = start.__array_namespace__()
    random = np.random.default_rng(0)
    while found.converged and len(found.values) < start.size:
        fresh = xp.asarray(random.standard_normal(start.size), dtype=start.dtype)
        fresh = remove_span(found.vectors, remove_span(found.vectors, fresh))
        missing = max(k - len(found.values), 1)
        more, _ = search(fresh / norm(fresh), found.vectors, missing)
        if more.status == "not_finite":
            return more
        margin = max(tolerance, ROUNDING * np.finfo(start.dtype).eps) * operator.scale
        if len(found.values) == k and more.values[0] >= found.values[-1] - margin:
            return replace(found, n_products=more.n_products, status=more.status)
        values = np.concatenate([found.values, more.values])
        lowest = np.argsort(values, kind="stable")[:k]
        found = LanczosResult(
            values[lowest],
            xp.concat([found.vectors, more.vectors])[lowest],
            np.concatenate([found.residuals, more.residuals])[lowest],
            more.n_products,
            more.status,
        )
    return found


def _search(
    operator: Operator,
    m: int,
    tolerance: float,
    max_products: int,
    start: Vector,
    locked: Vector,
    k: int,
) -> tuple[LanczosResult, bool]:
    """Iterate outside `locked`. Also says whether the basis broke down early."""
    dimension = start.size - (0 if locked is None else len(locked))
    capacity = min(m, dimension)
    lanczos = Factorization(operator, start, capacity, locked)
    tolerance = max(tolerance, lanczos.epsilon)
    while True:
        if not lanczos.extend(reorthogonalize=True):
            return lanczos.result(k, "not_finite"), False
        if lanczos.size == dimension or lanczos.is_invariant:
            return lanczos.result(k, "converged"), lanczos.size < dimension
        values, vectors = lanczos.ritz()
        residual = np.abs(lanczos.coupling * vectors[-1, :k]).max()
        # One product tells nothing of the operator's scale but the start's own value.
        if lanczos.size > k and residual <= tolerance * operator.scale:
            return lanczos.result(k, "converged"), False
        if operator.n_products >= max_products:
            return lanczos.result(k, "max_products"), False
        if lanczos.size == capacity:
            # Keeping only k vectors, as printed, takes up to twice the products.
            keep = min(capacity - 1, k + (capacity - k) // 2)
            # Shifts far from convergence go first: that limits forward instability.
            lanczos.restart(values[keep:][np.argsort(-np.abs(vectors[-1, keep:]))])
            if lanczos.is_invariant:
                return lanczos.result(k, "converged"), True
