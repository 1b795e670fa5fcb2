"""Two devices, and two processes on loopback, against one device."""

import numpy as np
import pytest
from general_cases import ISING, lowest_energy
from workers import free_address, outcomes

WORKER = "sharding_worker.py"


@pytest.fixture(scope="module")
def one_device():
    return outcomes(WORKER, [])[0]


def assert_agrees(split, whole):
    assert whole["shares"] == [1.0] and split["shares"] == [0.5]
    for key in ("energy", "parameters"):
        ours, theirs = split["full_sum"][key], whole["full_sum"][key]
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)
    ours, theirs = split["sampled"], whole["sampled"]
    bar = np.hypot(ours["error"], theirs["error"])
    assert ours["energy"] == pytest.approx(theirs["energy"], abs=bar)
    assert ours["energy"] == pytest.approx(lowest_energy(ISING), abs=0.05)


@pytest.mark.slow
def test_two_devices_agree_with_one(one_device):
    assert_agrees(outcomes(WORKER, [], n_devices=2)[0], one_device)


@pytest.mark.slow
def test_two_processes_agree_with_one(one_device):
    address = free_address()
    first, second = outcomes(WORKER, [address, "0"], [address, "1"])
    assert first == second
    assert_agrees(first, one_device)


@pytest.mark.slow
def test_two_accelerators_share_the_rows_too_and_agree_with_one_cpu(one_device):
    (split,) = outcomes(WORKER, ["accelerated"], n_devices=2)
    assert split["row_shares"] == [0.5] and not one_device["row_shares"]
    assert_agrees(split, one_device)
