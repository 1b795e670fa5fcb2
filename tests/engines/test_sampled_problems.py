"""Every printed claim of a sampled run holds on small random problems."""

import pytest
import sampled_claims
from tally import tallied

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*WARNING. Initializing")
QUICK = {"lattices": [0], "total_spins": [1], "spins": [1]}
# Most of these found a false claim.
SLOW = {"molecules": [1], "pins": [17], "states": [3], "resumed": [7], "spins": [0]}


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=[pytest.mark.slow] * (listed is SLOW))
        for listed in (QUICK, SLOW)
        for name, seeds in listed.items()
        for seed in seeds
    ],
)
def test_no_sampled_claim_is_false(name, seed):
    tally = tallied(getattr(sampled_claims, name), seed)
    assert tally.n_claims and not tally.false
