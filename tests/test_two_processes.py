"""A molecule and its files under two real ``jax.distributed`` processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from references import SKEW_H4

import netket_irl as irl

WORKER = Path(__file__).with_name("molecule_worker.py")


def test_all_use_the_first_ones_orbitals_and_it_alone_writes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    folders = [tmp_path / rank for rank in "01"]
    workers = []
    for folder in folders:
        folder.mkdir()
        workers.append(
            subprocess.Popen(
                [sys.executable, WORKER, address, folder.name, folder],
                env=os.environ | {"JAX_PLATFORMS": "cpu"},
                stdout=subprocess.PIPE,
            )
        )
    try:
        printed = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]

    first, second = (json.loads(text.splitlines()[-1]) for text in printed)
    assert first == second and first["samples"] == [2, 512, 8]
    alone = irl.solve(irl.Molecule(SKEW_H4), 50, steps=3)
    assert first["energy"] == pytest.approx(alone.energy, abs=1e-10)
    assert first["ising"][1] == pytest.approx(first["ising"][0], abs=1e-10)
    written = [{path.name for path in folder.iterdir()} for folder in folders]
    assert written == [{"run.log", "run.mpack", "saved", "ising"}, set()]
    log = json.loads((folders[0] / "run.log").read_text())
    assert log["Energy"]["iters"] == [0, 1, 2]
