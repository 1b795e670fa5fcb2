"""Prints the tables of docs/results-drop-in.md from the folder that run.py wrote."""

import json
import sys
from pathlib import Path

import numpy as np

NAMES = {
    "ising": 1024,
    "autoregressive": 64,
    "heisenberg": 1024,
    "j1j2": 1024,
    "fermions": 1024,
    "oscillator": 1024,
    "water_rbm": 256,
    "water_polar": 256,
}
# Errors below this count as equal.
FLOOR = 1e-12


class Run:
    """The clock and the exact errors of one saved run."""

    def __init__(self, path):
        saved = json.loads(path.read_text())
        self.seed = path.name.split(".")[-2]
        self.seconds = np.array(saved["seconds"])
        self.errors = {int(k): max(e, FLOOR) for k, e in saved["errors"].items()}
        self.undone = saved["undone"]

    def error(self, seconds=np.inf):
        """The median over the last five judged steps within the time."""
        within = [e for k, e in self.errors.items() if self.seconds[k] <= seconds]
        return np.median(within[-5:])

    def first_below(self, target):
        return min((k for k, e in self.errors.items() if e <= target), default=None)


def load(folder, name, label):
    runs = [Run(path) for path in sorted(folder.glob(f"{name}.{label}.*.json"))]
    return {run.seed: run for run in runs}


def against_stock(folder, name):
    ours, stock = load(folder, name, f"irl{NAMES[name]}"), load(folder, name, "stock")
    steps = {seed: run.first_below(stock[seed].error()) for seed, run in ours.items()}
    ratios = [
        np.inf if step is None else ours[seed].seconds[step] / stock[seed].seconds[-1]
        for seed, step in steps.items()
    ]
    is_met = [
        k is not None and k <= 60 and r <= 0.5 for k, r in zip(steps.values(), ratios)
    ]
    cold = [folder / f"{name}.cold.{label}.json" for label in ("stock", "irl")]
    return (
        f"{np.median([run.error() for run in stock.values()]):.1e}",
        f"{np.median([run.seconds[-1] for run in stock.values()]):.0f}",
        ", ".join(str(step or "none") for step in steps.values()),
        ", ".join(f"{ratio:.2f}" if ratio < np.inf else "none" for ratio in ratios),
        f"{sum(is_met)} of {len(is_met)}",
        " / ".join(f"{float(p.read_text()):.0f}" for p in cold if p.exists()),
    )


def against_grid(folder, name):
    ours, stock = load(folder, name, f"irl{NAMES[name]}"), load(folder, name, "stock")
    budgets = {seed: min(run.seconds[-1], 10.0) for seed, run in stock.items()}
    peers = [stock, *(load(folder, name, f"grid{i}") for i in range(4))]
    *grid, mine = (
        np.median([run.error(budgets[seed]) for seed, run in runs.items()])
        for runs in (*peers, ours)
    )
    return (
        f"{np.median(list(budgets.values())):.0f}",
        *(f"{error:.1e}" for error in (*grid, mine)),
        "yes" if mine <= np.min(grid) else "no",
    )


def stability(folder, name):
    cells = []
    for n_samples in (256, 1024):
        runs = load(folder, name, f"irl{n_samples}").values()
        late = [e for run in runs for k, e in run.errors.items() if k >= 100]
        cells += [
            str(len(runs)),
            f"{max((run.error() for run in runs), default=np.nan):.1e}",
            f"{max(late, default=np.nan):.1e}",
            str(sum(run.undone for run in runs)),
        ]
    return cells


TABLES = {
    against_stock: "SR error | SR seconds | steps | time ratio | met | cold start, s",
    against_grid: "seconds | stock | A | B | C | D | VMC_IRL | no worse",
    stability: " | ".join(
        f"{count}: runs | final | worst | undone" for count in ("256", "1,024")
    ),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for row, heading in TABLES.items():
        print(f"\n| problem | {heading} |\n|{'---|' * (heading.count('|') + 2)}")
        for name in NAMES:
            if load(folder, name, f"irl{NAMES[name]}"):
                print(f"| {name} |", " | ".join(row(folder, name)), "|")
