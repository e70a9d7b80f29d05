import os
import socket
import sys

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from wpcn_torch.cli._main import main
from wpcn_torch.kernels.runtime import _compile

_compile.UNCOMPILED_SECONDS = -1  # many tests compare bits, so none may depend on its turn

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ["OMP_NUM_THREADS"] = "1"  # for their children; torch has read it already
    torch.set_num_threads(1)
    threadpool_limits(1)

pytest.register_assert_rewrite("helpers")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `wpcn` in an empty folder, and returns its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def torchrun():
    """Runs `wpcn` as two gloo processes on loopback."""
    from helpers import python

    def run(*words):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launch = ["--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port]
        loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        return python(
            "-m",
            "torch.distributed.run",
            *launch,
            "-m",
            "wpcn_torch",
            *words,
            env=os.environ | loopback,
        )

    return run
