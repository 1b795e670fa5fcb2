"""Is every printed claim true? Seeded random problems, against dense algebra.

    python examples/benchmarks/claims.py [listed] [sampled]

It names each false claim with its check and seed, and then exits with status 1. The
tests run the first few seeds of each check.
"""

import sys
import time
from dataclasses import asdict
from functools import partial
from importlib import import_module
from typing import Any

from measure import Cache, run_parts, table
from tally import Check, tallied

# Problems for one process. Compiled code adds up, and XLA aborts at 65,530 maps.
BATCH = 100
FALSE: list[str] = []


def batch(check: Check, seeds: range) -> list[dict[str, Any]]:
    found = []
    for seed in seeds:
        began = time.process_time()
        tally = asdict(tallied(check, seed))
        found.append(tally | {"seed": seed, "seconds": time.process_time() - began})
    return found


def by_check(module: str, cache: Cache) -> str:
    """The module's ``CHECKS`` holds each row's name, check and number of problems."""
    rows = []
    for name, (check, count) in import_module(module).CHECKS.items():
        found = []
        for first in range(0, count, BATCH):
            seeds = range(first, min(first + BATCH, count))
            found += cache.get(f"{check.__name__} {seeds}", batch, check, seeds)
        false = [f"{name}, seed {x['seed']}: {y}" for x in found for y in x["false"]]
        FALSE.extend(false)
        claims, withheld, seconds = (
            round(sum(x[key] for x in found))
            for key in ("n_claims", "is_withheld", "seconds")
        )
        rows.append([name, count, claims, len(false), withheld, seconds])
    rows.append(["all", *map(sum, list(zip(*rows))[1:])])
    return table(["check", "problems", "claims", "false", "withheld", "s"], rows)


if __name__ == "__main__":
    parts = {x: partial(by_check, f"{x}_claims") for x in ("listed", "sampled")}
    run_parts("claims", parts, __doc__)
    sys.exit("\n".join(FALSE) or None)
