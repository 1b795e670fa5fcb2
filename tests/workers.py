"""Runs a script of the tests in other processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def outcomes(script, *argument_lists, n_devices=1):
    """Start one process for each list, and return the JSON that each printed."""
    devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(n_devices)}
    # XLA's batched determinants wait for ever if the devices hold all of its threads.
    devices["PJRT_NPROC"] = str(2 * n_devices)
    workers = [
        subprocess.Popen(
            [sys.executable, Path(__file__).with_name(script), *arguments],
            env=os.environ | devices,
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
