"""Is "accuracy met" true? Seeded small problems of every kind, against exact energies.

    python examples/benchmarks/claims.py [whole] [cut]

``whole`` calls ``solve`` with its defaults. ``cut`` forbids it to solve large sectors
whole before it selects, and so shows on known answers how larger problems fare.
"""

import time
import warnings
from functools import partial
from typing import Any
from unittest.mock import patch

from claim_problems import Case, cases, exact_energy
from measure import Cache, run_parts, table

import netket_irl as irl
from netket_irl.selected_ci import contest, probe, problem
from netket_irl.selected_ci.ladder import SMALLEST_SET

SEED = 0
# The reference's own error, which no error bar needs to cover.
REFERENCE_ERROR = 1e-9


def solved(case: Case, is_cut: bool) -> dict[str, Any]:
    molecule, start = case.build(), time.process_time()
    with (
        warnings.catch_warnings(record=True) as said,
        patch.object(problem, "PLAIN_WORK", 0 if is_cut else problem.PLAIN_WORK),
        patch.object(problem, "WHOLE_WORK", 0 if is_cut else problem.WHOLE_WORK),
        patch.object(probe, "WORTH_CUTTING", 1 if is_cut else probe.WORTH_CUTTING),
        patch.object(contest, "CHEAP_WORK", 0 if is_cut else contest.CHEAP_WORK),
    ):
        warnings.simplefilter("always")
        found = irl.solve(molecule, accuracy=case.accuracy).to_dict()
    names = (
        "energy",
        "fci_estimate",
        "fci_estimate_error",
        "accuracy_met",
        "sector_size",
    )
    return {name: found[name] for name in names} | {
        "seconds": time.process_time() - start,
        "warnings": [str(x.message) for x in said],
    }


def judged(cache: Cache, case: Case, is_cut: bool) -> list[float]:
    """Its share of each of the table's columns."""
    exact = cache.get(f"exact {case.name}", exact_energy, case, isolated=False)
    key = f"{'cut' if is_cut else 'whole'} {case.name} {case.accuracy}"
    found = cache.get(key, solved, case, is_cut, isolated=False)
    is_met, bar = found["accuracy_met"], found["fci_estimate_error"]
    return [
        1,
        found["sector_size"] > SMALLEST_SET,
        is_met,
        is_met and abs(found["energy"] - exact) > case.accuracy,
        abs(found["fci_estimate"] - exact) <= 2 * bar + REFERENCE_ERROR,
        found["seconds"],
    ]


def by_family(cache: Cache, is_cut: bool) -> str:
    families: dict[str, list[list[float]]] = {}
    for case in cases(SEED):
        families.setdefault(case.family, []).append(judged(cache, case, is_cut))
    families["all"] = sum(families.values(), [])
    rows = [
        [name, *(round(sum(x)) for x in zip(*own))] for name, own in families.items()
    ]
    header = ["problems", "number", "past the first set", "met", "falsely met"]
    return table([*header, "exact within two bars", "s in all"], rows)


if __name__ == "__main__":
    parts = {
        "whole": partial(by_family, is_cut=False),
        "cut": partial(by_family, is_cut=True),
    }
    run_parts("claims", parts, __doc__)
