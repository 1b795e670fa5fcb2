"""Expectation values of the whole network: a set summed exactly, the rest sampled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netket_irl.fock.integrals import Integrals
from netket_irl.fock.matrix import SetMatrix, diagonal
from netket_irl.fock.rows import SetEdge
from netket_irl.models.arnn.network import SetTree, TreeNetwork

# These give the leak's energy to a few hundredths of itself.
N_SAMPLES = 8192
# Drawn from each sample's row. More would cost amplitudes, and the noise is elsewhere.
N_NEIGHBOURS = 6
# Flatter than the amplitude squared: a term psi(x) (H psi)(x) is first order in a
# small psi(x), and sampling the square would meet it too rarely to see its spread.
POWER = 1.5


class Estimate(NamedTuple):
    """An expectation value of the whole network.

    Attributes:
        value: Unbiased.
        error: Its standard error; 0 for an exact sum.
        on_set: That of the network cut to the set and renormalised.
        leak: The network's weight outside the set.
    """

    value: float
    error: float
    on_set: float
    leak: float


def exits(network: TreeNetwork, tree: SetTree) -> Iterator[np.ndarray]:
    """Level by level, the amplitude that leaves the set at each prefix and outcome."""
    above = np.ones(1)
    for level, own in zip(tree.levels, network.conditionals(tree)):
        amplitudes = above[:, None] * own
        above = amplitudes.ravel()[level.edges]
        amplitudes.ravel()[level.edges] = 0
        yield amplitudes


def expectation(
    network: TreeNetwork,
    tree: SetTree,
    matrix: SetMatrix,
    operator: Integrals | None,
    random: np.random.Generator,
    n_samples: int = N_SAMPLES,
) -> Estimate:
    """``<psi|O|psi>``, given the operator's matrix on the tree's basis states.

    With ``psi = s + r`` split at the edge of the set and ``c`` the value on the set,
    ``<O> = c + 2 <r|O|s> + <r|O - c|r>``. Only ``r`` is sampled, by drawing where a
    path leaves the tree, so even a leak of 1e-10 gets all the samples.
    """
    vector = network.on_tree(tree)
    on_set = matrix.offset + matrix.quotient(vector)
    leak, totals = 0.0, []
    for amplitudes in exits(network, tree):
        leak += float(np.vdot(amplitudes, amplitudes))
        totals.append(_odds(amplitudes).sum())
    if not leak > 0 or operator is None:
        return Estimate(on_set, 0.0, on_set, leak)

    sector = network.reading.sector
    samples, probability = _sample_leak(
        network, tree, np.array(totals), random, n_samples
    )
    edge = SetEdge(operator, sector, matrix.keys, vector)
    inside, _, drawn, elements, total = edge.split(
        samples, random.random(n_samples), N_NEIGHBOURS, power=1
    )
    weights = np.sign(elements) * total[:, None] / N_NEIGHBOURS
    own = network.amplitudes(samples)
    outside = (weights * network.amplitudes(drawn.ravel()).reshape(drawn.shape)).sum(1)
    row = 2 * inside + outside + (diagonal(operator, samples) - on_set) * own
    # A determinant's spin flip adds the same term, and is never drawn itself.
    terms = own * row / (probability * sector.overlaps(samples) ** 2)
    error = float(terms.std(ddof=1) / n_samples**0.5)
    return Estimate(on_set + float(terms.mean()), error, on_set, leak)


def _odds(amplitudes: np.ndarray) -> np.ndarray:
    sizes = np.abs(amplitudes).ravel()
    return np.power(sizes, POWER, out=sizes, where=sizes > 0)


def _sample_leak(
    network: TreeNetwork,
    tree: SetTree,
    totals: np.ndarray,
    random: np.random.Generator,
    n_samples: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Basis states outside the tree, and the probability of drawing each."""
    counts = random.multinomial(n_samples, totals / totals.sum())
    prefixes, chances = [], []
    for index, amplitudes in enumerate(exits(network, tree)):
        if counts[index]:
            odds = _odds(amplitudes)
            drawn = random.choice(len(odds), counts[index], p=odds / totals[index])
            prefixes.append(tree.outcomes[tree.levels[index].example[drawn >> 2]])
            prefixes[-1][:, index] = drawn & 3
            chances.append(odds[drawn] / totals.sum())
    lengths = np.repeat(np.arange(len(counts)) + 1, counts)
    keys, probability = network.complete(np.vstack(prefixes), lengths, random, POWER)
    return keys, probability * np.concatenate(chances)
