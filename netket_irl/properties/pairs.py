"""Singlet pairs, ``pair_p = sum_r form[p, r] (c_p,dn c_r,up - c_p,up c_r,dn) / 2``."""

from collections.abc import Callable
from typing import Any

import netket as nk
import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.system import System
from netket_irl.properties.ratios import signed_ratios

ON_SITE = "on-site"
# The angular momentum of each named form factor on the nearest neighbours.
BOND_FORMS = {"s": 0, "d": 2}
# The places that are tried for each of a sample's pairs, for each site.
TRIES_PER_SITE = 8


def form_factor(form: Any, system: System) -> np.ndarray:
    """``[site, site]``, from a name or as it is given."""
    n, graph = system.integrals.n_orbitals, system.graph
    if not isinstance(form, str):
        matrix = np.asarray(form)
        is_sound = matrix.dtype.kind in "biufc" and matrix.shape == (n, n)
        if not (is_sound and np.isfinite(matrix).all() and matrix.any()):
            raise InputError(
                f"form must be 'on-site', 's', 'd', or a finite {n} x {n} matrix that "
                "is not all 0."
            )
        return matrix * 1.0
    if form == ON_SITE:
        return np.eye(n)
    if form not in BOND_FORMS:
        raise InputError(f"form must be 'on-site', 's', 'd' or a matrix, got {form!r}.")
    if not isinstance(graph, nk.graph.Lattice) or form == "d" and graph.ndim != 2:
        raise UnsupportedError(
            f"form={form!r} needs a graph that is a nk.graph.Lattice"
            f"{' in two dimensions' * (form == 'd')}. Give solve one, or give a matrix."
        )
    periods = graph.basis_vectors * (graph.extent * graph.pbc)[:, None]
    turns = np.indices((3,) * graph.ndim).reshape(graph.ndim, -1).T - 1
    steps = (
        graph.positions - graph.positions[:, None] + (turns @ periods)[:, None, None]
    )
    nearest = np.linalg.norm(steps, axis=-1).argmin(axis=0)
    steps = np.take_along_axis(steps, nearest[None, :, :, None], axis=0)[0]
    lengths = np.linalg.norm(steps, axis=-1) + np.diag(np.full(n, np.inf))
    wave = np.cos(BOND_FORMS[form] * np.arctan2(steps[..., -1], steps[..., 0]))
    # A pair's sign turns with the hopping's, as across an antiperiodic boundary.
    signs = np.where(system.integrals.one_body.real > 0, -1, 1)
    return np.isclose(lengths, lengths.min()) * wave.round(12) * signs


def pair_terms(form: np.ndarray) -> tuple[np.ndarray, ...]:
    """``a, b, weights``, with ``pair_p = sum_k weights[p, k] c_b[k],dn c_a[k],up``."""
    a, b = np.nonzero(abs(form) + abs(form.T))
    sites = np.arange(len(form))[:, None]
    return a, b, ((sites == a) * form[a, b] + (sites == b) * form[b, a]) / 2


def pair_sums(
    form: np.ndarray, x: np.ndarray, log_psi: Callable, random: np.random.Generator
) -> np.ndarray:
    """The local values of ``pair+_p pair_q``, summed over ``x[sample, spin, site]``."""
    (a, b, weights), (up, down), n = pair_terms(form), x.swapaxes(0, 1) > 0, len(form)
    row, source = np.nonzero(up[:, a] & down[:, b])
    count, others = len(a), len(a) - 1
    moves = np.diag(np.bincount(source, None, count)).astype(complex)
    n_tries = min(others, -(-TRIES_PER_SITE * n * len(x) // max(len(row), 1)))
    if n_tries:
        offsets = random.integers(others, size=(len(row), 1))
        ahead = (offsets + np.arange(n_tries) * others // n_tries) % others
        target = (source[:, None] + 1 + ahead).ravel() % count
        row, source = row.repeat(n_tries), source.repeat(n_tries)
        is_free = (~up[row, a[target]] | (a[target] == a[source])) & (
            ~down[row, b[target]] | (b[target] == b[source])
        )
        row, source, target = row[is_free], source[is_free], target[is_free]
        flat = x.reshape(len(x), -1)
        flips = a[source], n + b[source], n + b[target], a[target]
        ratios = signed_ratios(log_psi, flat, log_psi(flat), row, *flips)
        np.add.at(moves, (target, source), ratios.conj() * others / n_tries)
    sums = weights.conj() @ moves @ weights.T
    return (sums + sums.conj().T) / 2
