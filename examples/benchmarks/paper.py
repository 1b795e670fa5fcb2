"""Reproduces the results of Liu and Dou (arXiv:2601.01437) beside their peers.

    python examples/benchmarks/paper.py [--quick] [--cap SECONDS] [--out FOLDER]

It writes the data (paper.json), the tables (paper.md) and the figures. Every
measurement is cached in the data file, so a stopped run goes on.
"""

import argparse
from pathlib import Path

import numpy as np
from measure import Cache, machine
from paper_design import design
from paper_fluorine import fluorine
from paper_table import NAMES, table_one

import netket_irl as irl
from netket_irl.files import save_figure, write_atomically
from netket_irl.workflows import plots


def nitrogen(cache: Cache, bonds: list[float], folder: Path) -> str:
    def job() -> list[dict]:
        out = folder / "nitrogen"
        return irl.scan("N 0 0 0; N 0 0 {r}", bonds, compare=True, out=out)

    rows = cache.get(f"N2, {len(bonds)} points", job, isolated=False)
    save_figure(plots.scan_figure(rows, "N-N distance (Å)"), folder / "nitrogen.png")
    worst = max(abs(row["energy"] - row["fci"]) for row in rows)
    return f"Largest distance from FCI at {len(rows)} points: {worst:.0e} Ha."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a minute's worth of each")
    parser.add_argument("--cap", type=float, help="seconds for a baseline (default 30)")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    quick, folder = arguments.quick, arguments.out
    cap = arguments.cap or (0.2 if quick else 30)
    cache = Cache(folder, "paper-quick" if quick else "paper")
    bonds = [1.1] if quick else np.linspace(0.75, 3, 16).round(2).tolist()
    adam_steps, sizes = (30, ()) if quick else (10_000, (200, 1000))
    sections = {
        "Machine": f"{machine()}. Errors are in Ha.",
        "F2": fluorine(cache, adam_steps, sizes, folder, not quick),
        "N2": nitrogen(cache, bonds, folder),
        "Design": design(cache, *(("H2", (1, 2)) if quick else ("H2O", (1, 5, 50)))),
        "Table 1": table_one(cache, NAMES[:1] if quick else NAMES, cap, not quick),
    }
    text = "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
    write_atomically(cache.path.with_suffix(".md"), f"{text}\n".encode())
    print(text)


if __name__ == "__main__":
    main()
