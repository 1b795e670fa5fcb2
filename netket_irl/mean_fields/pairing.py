"""Mean fields that pair opposite spins, and the BCS states that they have."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

from netket_irl.mean_fields.descent import symmetric_densities
from netket_irl.mean_fields.field import off_diagonal
from netket_irl.mean_fields.search import Start

# In units of the hopping: a repulsion's gap and staggered field, before training.
GAP, STAGGERED_FIELD = 0.15, 0.25
# The gap over an attraction. It is weak, since the Jastrow factor binds pairs too.
ATTRACTION_SHARE = 0.25
# Of the hopping. It hides the shells of a finite lattice from the gap equation.
TEMPERATURE = 0.2
# Orbitals with a smaller amplitude to be empty are filled outright, as at the nodes of
# a gap. Their pairs would have amplitudes too large for single precision.
LEAST_VACANCY = 0.02


def paired(
    found: Sequence[Start], share: float, translations: np.ndarray
) -> Iterator[Start]:
    """On-site and bond pairing of each kind, the likeliest first.

    Under a repulsion each lies beside a staggered field, and the likeliest also beside
    the lowest stripes.

    Args:
        found: A lattice's mean fields, the restricted one last.
        share: That of the stripes' field to keep.
        translations: ``[element, site]``: those that keep the hopping.
    """
    if not found or len(numbers := found[-1].n_fermions) == 1:
        return
    field = found[-1].field
    plain = field.fock(symmetric_densities(field, numbers)).mean(axis=0)
    hops, on_site = abs(off_diagonal(field.one_body)), np.diag(field.direct).mean()
    if not (hops.any() and min(numbers) > 0 and max(numbers) < field.n):
        return
    order = np.zeros(field.n)
    if on_site > 0:
        wave = field.waves(field.superexchange(field.one_body))[0][:, 0]
        order = STAGGERED_FIELD * field.scale * wave / abs(wave).max()
    turned = np.array([np.diag(order), -np.diag(order)])
    turned *= -1 if (turned * field.splitting).real.sum() < 0 else 1
    fock = plain + field.splitting + turned
    start = found[-1]._replace(symmetric=plain).filling(fock)
    kinds: dict[str, np.ndarray] = {}
    p, q = np.nonzero(np.triu(hops > hops.max() / 2))
    if on_site <= 0:
        sites = np.arange(field.n)
        gap = _gaps(start, sites, sites, sites)[0]
        kinds["on-site"] = np.sign(gap) * _size(field.scale, on_site)
    images = np.sort([translations[:, p], translations[:, q]], axis=0)
    classes = (field.n * images[0] + images[1]).min(axis=0)
    for gap in _gaps(start, p, q, classes):
        signs = np.sign(field.one_body.real[p, q])
        is_even = abs(gap[p, q] @ signs) > abs(gap[p, q]).sum() / 2
        size = _size(field.scale, field.direct[p, q].mean())
        kinds.setdefault(f"{'s' if is_even else 'd'}-wave bond", size * gap)
    trials = [start._replace(name=f"{k} pairing", gap=x) for k, x in kinds.items()]
    for stripes in [x for x in found if x.name.endswith("striped")][:1]:
        name = f"{trials[0].name} beside the {stripes.name} field"
        weak = stripes.smoothed().weakened(share)
        trials.insert(1, weak._replace(name=name, gap=trials[0].gap))
    for trial in trials:
        pairs, (unpaired, _) = bordered(trial)
        n_pairs = np.linalg.matrix_rank(pairs, LEAST_VACANCY**2)
        # A small lattice may have all of its Fermi surface on the nodes.
        if 0 < numbers[0] - unpaired.shape[1] <= n_pairs:
            yield trial


def _size(hopping: float, repulsion: float) -> float:
    return max(GAP * hopping, -ATTRACTION_SHARE * repulsion)


def _gaps(
    start: Start, p: np.ndarray, q: np.ndarray, classes: np.ndarray
) -> list[np.ndarray]:
    """The solutions of the linear gap equation on some bonds, the most unstable first.

    Bonds of one class share their gap. The equation has the lattice's point group, so
    each solution belongs to an irrep. Its largest entry is 1.
    """
    field, labels = start.field, np.unique(classes, return_inverse=True)[1]
    levels, orbitals = np.linalg.eigh(start.symmetric)
    levels = levels - levels[(sum(start.n_fermions) - 1) // 2]
    x = levels / (2 * TEMPERATURE * field.scale)
    # (tanh x + tanh y) / (x + y), in a form that neither cancels nor overflows.
    total, own = abs(x[:, None] + x) + 1e-9, np.logaddexp(x, -x)
    response = -np.expm1(-2 * total) / total * np.exp(total - own - own[:, None])
    patterns = np.zeros((labels.max() + 1, field.n, field.n))
    patterns[labels, p, q] = patterns[labels, q, p] = (
        np.bincount(labels)[labels] ** -0.5
    )
    roots = orbitals.conj().T @ patterns @ orbitals.conj() * response**0.5
    roots = roots.reshape(len(patterns), -1)
    vectors = np.linalg.eigh(roots.conj() @ roots.T)[1][:, ::-1]
    gaps = np.tensordot(vectors.T, patterns, 1)
    return [gap / gap.flat[abs(gap).argmax()] for gap in gaps]


def bordered(
    start: Start, of_holes: bool = False
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The BCS state: its pairs ``[alpha, beta]``, and each spin's unpaired orbitals."""
    assert start.gap is not None
    n, (up, down), gap, numbers = start.field.n, start.fock, start.gap, start.n_fermions
    if of_holes:
        up, down, gap = -up.conj(), -down.conj(), gap.conj()
        numbers = tuple(n - count for count in numbers)
    # Nambu's form, in which the second spin's holes take its fermions' place.
    matrix = np.block([[up, gap], [gap.conj().T, -down.conj()]])
    charge = np.diag(np.repeat([1.0, -1.0], n))

    def filled(level: float) -> np.ndarray:
        vectors = np.linalg.eigh(matrix - level * charge)[1]
        return vectors[:, : n + numbers[0] - numbers[1]]

    reach = 2 * n * np.linalg.norm(matrix, 2)
    level = scipy.optimize.brentq(
        lambda x: np.linalg.norm(filled(x)[:n]) ** 2 - numbers[0],
        *(-reach, reach),
        xtol=1e-4 * start.field.scale,
    )
    first, holes = np.split(filled(level), 2)
    second, vacancies, turn = np.linalg.svd(holes)
    first, second = first @ turn.conj().T, second.conj()
    k = np.count_nonzero(vacancies > LEAST_VACANCY)
    pairs = first[:, :k] / vacancies[:k] @ second[:, :k].T
    return pairs, (first[:, k:], second[:, k:])
