"""Two devices, and two processes on loopback, against one device."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from general_cases import ISING, lowest_energy

WORKER = Path(__file__).with_name("sharding_worker.py")


def outcomes(n_devices, *argument_lists):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(n_devices),
    }
    workers = [
        subprocess.Popen(
            [sys.executable, WORKER, *arguments],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        printed = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    lines = [line for text in printed for line in text.splitlines()]
    return [json.loads(line) for line in lines if line.startswith("{")]


@pytest.fixture(scope="module")
def one_device():
    return outcomes(1, [])[0]


def assert_agrees(split, whole):
    assert whole["shares"] == [1.0] and split["shares"] == [0.5]
    for key in ("energy", "parameters"):
        ours, theirs = split["full_sum"][key], whole["full_sum"][key]
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)
    ours, theirs = split["sampled"], whole["sampled"]
    bar = np.hypot(ours["error"], theirs["error"])
    assert ours["energy"] == pytest.approx(theirs["energy"], abs=bar)
    assert ours["energy"] == pytest.approx(lowest_energy(ISING), abs=0.05)


def test_two_devices_agree_with_one(one_device):
    assert_agrees(outcomes(2, [])[0], one_device)


def test_two_processes_agree_with_one(one_device):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first, second = outcomes(1, [address, "0"], [address, "1"])
    assert first == second
    assert_agrees(first, one_device)
