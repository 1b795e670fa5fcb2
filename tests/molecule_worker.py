"""One of two processes that solve, save and reopen a molecule. Prints JSON.

Arguments: the coordinator's address, the rank, and a folder for this process alone.
"""

import json
import os
import sys

import jax

address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(
    address,
    2,
    rank,
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
)

import numpy as np  # noqa: E402
from checkpoint_child import build  # noqa: E402
from references import LITHIUM_HYDRIDE, SKEW_H4, run  # noqa: E402

import netket_irl as irl  # noqa: E402
from netket_irl.chemistry import mean_field  # noqa: E402

os.chdir(folder)
if rank:
    # As Hartree-Fock may on another machine.
    mean_field.with_fixed_signs = lambda x: x * np.resize([1, -1, -1, 1], x.shape[1])

irl.solve(irl.Molecule(SKEW_H4), 50, steps=1, out="run", checkpoint="saved")
result = irl.load("saved")
result.driver.run(2, out="run", show_progress=False)

grown = irl.solve(irl.Molecule(LITHIUM_HYDRIDE, "6-31g"), accuracy=1e-5)

straight = build("sampled")
run(straight, 2, checkpoint="ising")
resumed = build("sampled")
resumed.load_checkpoint("ising")

outcome = {
    "orbitals": result.molecule.orbitals.tolist(),
    "integrals": irl.Molecule(SKEW_H4).one_body.tolist(),
    "parameters": np.asarray(result.state.parameters["hidden"]).tolist(),
    "energy": result.energy,
    "grown": [grown.energy, grown.state.n_parameters, bool(grown.accuracy_met)],
    "experts": np.asarray(grown.state.parameters["experts"]).tolist(),
    "samples": result.state.samples.shape,
    "ising": [run(x, 2)["IRL"]["energy"].values[-1] for x in (straight, resumed)],
}
print(json.dumps(outcome))
