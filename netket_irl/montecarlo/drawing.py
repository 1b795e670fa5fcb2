"""How many of the small elements of long rows are drawn."""

import zlib
from dataclasses import dataclass

import numpy as np

from netket_irl.montecarlo.amplitudes import Amplitudes
from netket_irl.montecarlo.rows import Connections, RowSource

# Rows this short are summed whole: drawing would save little of a step's time.
WHOLE_ROW = 256
# The fewest elements in a row. Fewer would cost less than the rest of the step.
FEWEST_ELEMENTS = 64
# The elements of one batch, at about 70 bytes each while they are listed.
MOST_ELEMENTS = 2**23
# The noise falls with about the fourth power of the cost, so this share is cheapest.
NOISE_SHARE = 0.25
# The noise has heavy tails, so a step follows it only by this power, and this factor.
STEERING_POWER, MAX_STEERING = 0.15, 1.25
# The first cutoff is found on this many rows, by halving it at most this often.
TRIAL_ROWS, MAX_HALVINGS = 128, 7


@dataclass(frozen=True)
class Drawing:
    """How one batch draws.

    Attributes:
        cutoff: That of a row that holds one sample; 0 is exact, and NaN not yet set.
        n_batches: How many came before, so that equal samples draw afresh.
    """

    cutoff: float = np.nan
    n_batches: int = 0

    def started(self, source: RowSource, configurations: np.ndarray) -> "Drawing":
        """With a first cutoff, if there was none."""
        if not np.isnan(self.cutoff):
            return self
        is_long = source.cutoff_for(configurations, WHOLE_ROW) > 0
        cutoff = source.cutoff_for(configurations, FEWEST_ELEMENTS) if is_long else 0.0
        return Drawing(cutoff, self.n_batches)

    def random(self, *arrays: np.ndarray) -> np.random.Generator:
        """Numbers that all processes share, and that a resumed run repeats."""
        sums = (zlib.crc32(array.tobytes()) for array in arrays)
        return np.random.default_rng([self.n_batches, *sums])

    def rows(self, source: RowSource, x: np.ndarray, counts: np.ndarray) -> Connections:
        """The rows. One that stands for several samples draws more finely."""
        cutoffs = self.cutoff / np.maximum(counts, 1)
        return source.rows(x, cutoffs, self.random(counts, x))

    def steered(self, links: Connections, noise: float, variance: float) -> "Drawing":
        """For the next batch, if `noise` of this one's `variance` came from drawing."""
        factor = 1.0
        if noise > 0 and np.isfinite(noise + variance):
            factor = (NOISE_SHARE * variance / noise) ** STEERING_POWER
        n_elements = len(links.column)
        least = 1 / MAX_STEERING if n_elements < MOST_ELEMENTS else MAX_STEERING
        most = MAX_STEERING if n_elements > FEWEST_ELEMENTS * len(links.own) else 1.0
        factor = max(min(factor, most), least)
        return Drawing(self.cutoff * factor, self.n_batches + 1)


def calibrated(source: RowSource, psi: Amplitudes, samples: np.ndarray) -> Drawing:
    """Fine enough for this state: one coarse batch would outweigh many good ones."""
    rows = samples[:: max(len(samples) // TRIAL_ROWS, 1)]
    drawing = Drawing().started(source, rows)
    for _ in range(MAX_HALVINGS if drawing.cutoff else 0):
        links = drawing.rows(source, rows, np.ones(len(rows), int))
        _, local, noise, _ = links.local(psi)
        # Steering does the rest.
        if not noise.mean() > NOISE_SHARE * local.var():
            return Drawing(drawing.cutoff, drawing.n_batches + 1)
        drawing = Drawing(drawing.cutoff / 2, drawing.n_batches + 1)
    return drawing
