"""Every printed claim holds on small random problems, by dense algebra."""

import pytest
from listed_claims import CHECKS
from tally import Tally, tallied

QUICK, SLOW = 5, 15
# Each of these found a false claim.
FOUND = {
    "lattices": [56, 463, 703, 987],
    "states": [44, 532],
    "small_networks": [73, 75],
    "molecules": [79],
}


@pytest.mark.parametrize(
    ("check", "seed"),
    [
        pytest.param(check, seed, marks=[pytest.mark.slow] * (QUICK <= seed < SLOW))
        for check, _ in CHECKS.values()
        for seed in (*range(SLOW), *FOUND.get(check.__name__, ()))
    ],
)
def test_no_claim_is_false(check, seed):
    tally = tallied(check, seed)
    assert not tally.false and (tally.n_claims or tally.is_withheld)


def test_a_false_claim_is_noticed():
    tally = Tally()
    tally.close("near", [1.0, 2.0], [1.0, 2.1], 0.2)
    tally.close("far", [1.0, 2.0], [1.0, 2.1], 0.05)
    tally.close("undefined", float("nan"), 0.0, 1.0)
    assert [words.split()[0] for words in tally.false] == ["far", "undefined"]
