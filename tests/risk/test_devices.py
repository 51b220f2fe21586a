"""Several devices, and several hosts, give what one device does."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

COMMAND = [sys.executable, Path(__file__).with_name("devices_program.py")]


def assert_all_agree(commands, devices):
    processes = [subprocess.Popen(c, stdout=subprocess.PIPE) for c in commands]
    try:
        outputs = [process.communicate(timeout=500)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        report = json.loads(next(line for line in output.splitlines() if line.startswith(b"{")))
        assert report["devices"] == devices
        for name, alone in report["alone"].items():
            np.testing.assert_allclose(report["shared"][name], alone, rtol=1e-12, err_msg=name)


def test_three_devices():
    assert_all_agree([COMMAND], 3)


@pytest.mark.validate
def test_two_hosts_of_two_devices():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_all_agree([[*COMMAND, address, "2", str(host)] for host in range(2)], 4)


@pytest.mark.parametrize(
    "names", [["BlackScholes"], pytest.param([], marks=pytest.mark.validate, id="all")]
)
def test_within_a_users_own_shard_map(names):
    command = [sys.executable, "-m", "tests.risk.shard_map_program", *names]
    for split, whole in json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2])):
        np.testing.assert_allclose(split, whole, rtol=1e-10)
