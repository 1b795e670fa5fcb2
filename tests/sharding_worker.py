"""Takes a few steps on the devices that it finds, and prints the outcome as JSON.

Arguments, for one of two processes: the coordinator's address and the rank. With the
one argument `accelerated`, it takes an accelerator's path.
"""

import json
import sys

import jax

if len(sys.argv) > 2:
    jax.distributed.initialize(
        sys.argv[1],
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[1],
    )

import netket as nk  # noqa: E402
from general_cases import ISING, flat, rbm, run  # noqa: E402

from netket_irl.montecarlo import device_rows, devices  # noqa: E402
from netket_irl.tangent.jacobian import StoredJacobian  # noqa: E402

if sys.argv[1:] == ["accelerated"]:
    devices.on_cpu = lambda: False

shares, row_shares = [], []
build, listed = StoredJacobian.__init__, device_rows._hops


def build_and_measure(self, *arguments):
    build(self, *arguments)
    parts = getattr(self.matrix, "addressable_shards", None)
    sizes = [part.data.size for part in parts] if parts else [self.matrix.size]
    shares.extend(size / self.matrix.size for size in sizes)


def list_and_measure(*arguments):
    targets = (hops := listed(*arguments)).targets
    row_shares.extend(x.data.size / targets.size for x in targets.addressable_shards)
    return hops


StoredJacobian.__init__, device_rows._hops = build_and_measure, list_and_measure

sampler = nk.sampler.MetropolisLocal(ISING.hilbert, n_chains=16)
# Fewer parameters than states but more than samples, so both Gram matrices are used.
state = nk.vqs.MCState(sampler, rbm(alpha=2), n_samples=128, seed=0)
start = state.parameters
outcome = {}
for name, n_steps in (("full_sum", 3), ("sampled", 30)):
    state.parameters = start
    report = run(ISING, state, n_steps, method=name)[0].report
    outcome[name] = {
        "energy": report["energy"],
        "error": report["energy_error"],
        "parameters": flat(state.parameters).tolist(),
    }
outcome |= {"shares": sorted(set(shares)), "row_shares": sorted(set(row_shares))}
print(json.dumps(outcome))
