"""The cache, threads, forks and Ctrl-C."""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import ROOT, close, draw, python

import wpcn_torch as wpcn
from wpcn_torch.kernels.runtime import _threads
from wpcn_torch.kernels.runtime._compile import EntryPoint

# A small entry point, whose callee is in another folder.
ENTRY = """
from typing import NamedTuple
import numpy as np
from .linalg._vectors import abs2
from .runtime._compile import EntryPoint
from .runtime._threads import run_over

class Work:
    number: float

class Out(NamedTuple):
    square: np.ndarray

def square_each(work, first, end, out):
    out.square[0] = abs2(3 + 4j)

def square():
    run_over(EntryPoint(square_each, Work, "a square"), (Out(out := np.zeros(1)),), 1, 0.01, 1)
    return out[0]
"""
CALL = """
from wpcn_torch.kernels._small import square
square()
print(square())
"""
# As in a later Numba, whose insides have moved.
UNTRIED = """
import sys, numba
numba.__version__ = "0.99.0"
sys.modules["wpcn_torch.kernels.runtime._numba_internals"] = None
"""
# Root may write anywhere, so the refusal of a read-only file system is staged.
READ_ONLY = """
import sys
def refuse(event, given):
    if event == "open" and "x" in str(given[1]):
        raise PermissionError("read-only file system")
sys.addaudithook(refuse)
"""
FORKS = """
import multiprocessing, threading, time
from wpcn_torch.kernels._small import square
threading.Thread(target=square).start()
time.sleep(0.1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(square).get(60))
"""
CRAMPED = """
import resource, torch, wpcn_torch as wpcn
taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()  # CUDA's are GBs
resource.setrlimit(resource.RLIMIT_AS, (taken + 3_300_000_000,) * 2)
torch.set_num_threads(16)
h = wpcn.Scenario().draw(2000, torch.Generator().manual_seed(0))[0]
print(sum(int(wpcn.solve(h, method=method).ok.sum()) for method in ("optimal", "tdma")))
"""
every_numba = pytest.mark.parametrize(
    "numba", ["", pytest.param(UNTRIED, marks=pytest.mark.slow)], ids=["tried", "untried"]
)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it forks, or limits the memory")
SOLVES = """
import json, wpcn_torch as wpcn
from wpcn_torch.kernels.runtime import _compile
_compile.UNCOMPILED_SECONDS = -1
h, total = wpcn.paper_channel()[:3, :3], wpcn.System(objective="sum", circuit_energy=1e-6)
found = wpcn.solve(h), wpcn.solve(h, method="noma"), wpcn.solve(h, None, total, "tdma")
print(json.dumps([float(one.rate) for one in found]))
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """The kernels' folder in a copy of the package, with no cache of any kind."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    skipped = shutil.ignore_patterns("__pycache__", "*.safetensors")
    folder = (
        shutil.copytree(ROOT / "wpcn_torch", tmp_path / "wpcn_torch", ignore=skipped) / "kernels"
    )
    (folder / "_small.py").write_text(ENTRY)
    monkeypatch.chdir(tmp_path)
    return folder


def call(first=""):
    """The small entry point's answer, and how often it was compiled."""
    done = python("-c", first + CALL)
    return float(done.stdout), done.stderr.count("compiling a square")


@every_numba
def test_it_compiles_once_and_again_after_an_edit_or_damage(kernels, numba):
    assert [call(numba), call(numba)] == [(25, 1), (25, 0)]
    source = kernels / "linalg/_vectors.py"
    source.write_text(
        source.read_text("utf-8").replace("z.real + z.imag", "z.real - z.imag"), "utf-8"
    )
    assert call(numba) == (-7, 1)
    for kept in (0, 40):
        for cached in kernels.glob("__pycache__/*.nb[ic]"):
            cached.write_bytes(cached.read_bytes()[:kept])
        assert [call(numba), call(numba)] == [(-7, 1), (-7, 0)]


@every_numba
@pytest.mark.parametrize("imported", ["kernels._small", "kernels.runtime._records"])
def test_an_edit_after_the_import_leaves_no_stale_code(kernels, numba, imported):
    source = kernels / "linalg/_vectors.py"
    before = source.read_text("utf-8")
    edit = f"""
import pathlib, wpcn_torch.{imported}
path = pathlib.Path({str(source)!r})
path.write_text(path.read_text("utf-8").replace("z.real + z.imag", "z.real  - z.imag"), "utf-8")
"""
    assert call(numba + edit)[0] == (25 if imported.endswith("small") else -7)
    assert call(numba)[0] == -7
    source.write_text(before, "utf-8")
    assert call(numba)[0] == 25


def test_a_read_only_cache_is_loaded(kernels):
    assert [call(READ_ONLY), call(), call(READ_ONLY)] == [(25, 1), (25, 1), (25, 0)]


@every_numba
def test_without_a_writable_cache_it_names_the_way_out(kernels, numba, monkeypatch):
    for blocked in (kernels / "__pycache__", kernels.parents[1] / "home"):
        blocked.touch()  # not even root can make a folder under a file
    done = python("-c", numba + CALL)
    assert float(done.stdout) == 25
    assert "NUMBA_CACHE_DIR" in done.stderr
    monkeypatch.setenv("NUMBA_CACHE_DIR", "chosen")
    assert [call(numba), call(numba)] == [(25, 1), (25, 0)]


@pytest.mark.parametrize("is_asked_for", [False, True])
def test_numba_logs_only_if_its_own_logger_is_set(kernels, is_asked_for):
    code = "import logging; logging.basicConfig(level='DEBUG');"
    code += "logging.getLogger('numba').setLevel('DEBUG')" if is_asked_for else ""
    assert (python("-c", code + CALL).stderr.count("DEBUG:numba") > 0) == is_asked_for


@on_linux
def test_a_terminal_sees_the_time_pass(kernels):
    screen, terminal = os.openpty()
    subprocess.run([sys.executable, "-c", CALL], stderr=terminal, stdout=terminal, check=True)
    assert os.read(screen, 10_000).count(b"happens once and takes about 1 s: ") >= 2


@on_linux
def test_a_fork_during_a_compile_does_not_hang(kernels):
    assert float(python("-c", FORKS).stdout) == 25


@on_linux
def test_many_threads_in_little_address_space():
    for method in ("optimal", "tdma"):  # so that the child need not compile
        wpcn.solve(wpcn.paper_channel(), method=method)
    assert int(python("-c", CRAMPED).stdout) == 4000


def test_the_command_compiles_every_solver(cli):
    assert cli("compile")[:2] == (0, "All 7 solvers are compiled and stored.\n")


def test_torchs_private_names_are_not_needed():
    code = "import torch; del torch._C._functorch.is_legacy_batchedtensor; import wpcn_torch as w;"
    code += "h = w.paper_channel().requires_grad_(); w.score(h, tau=0.5, beams=h).rate.backward();"
    assert python("-c", code + "print(bool(h.grad.any()))").stdout == "True\n"


@pytest.mark.slow
def test_the_solvers_on_an_untried_numba(kernels, capsys):
    exec(SOLVES, {})
    slowly = python("-c", UNTRIED + SOLVES, timeout=900).stdout
    assert json.loads(slowly) == pytest.approx(json.loads(capsys.readouterr().out), rel=1e-9)


def test_the_uncompiled_search_gives_the_same_rates(capsys):
    exec(SOLVES, {})
    slowly = python("-c", SOLVES, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stdout
    assert json.loads(slowly) == pytest.approx(json.loads(capsys.readouterr().out), rel=1e-9)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def rates(h):
    return wpcn.solve(h).rate


@pytest.mark.usefixtures("two_threads")
def test_several_python_threads():
    batches = draw(4000)[0].split(250)
    with ThreadPoolExecutor(6) as pool:
        assert torch.equal(
            torch.cat([*pool.map(rates, batches)]), torch.cat([*map(rates, batches)])
        )


@on_linux
@pytest.mark.usefixtures("two_threads")
def test_forked_workers():
    batches = draw(8, 24, 24)[0].split(4)  # so large that the pool does all the work
    expected = torch.cat([*map(rates, batches)])
    loader = torch.utils.data.DataLoader(
        batches, None, collate_fn=rates, num_workers=2, multiprocessing_context="fork", timeout=100
    )
    close(torch.cat([*loader]), expected, 1e-12)


@pytest.fixture
def ctrl_c():
    """A job that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("seconds_each", [4e-4, 1.0])
def test_the_threads_and_ctrl_c(monkeypatch, threads, seconds_each):
    class Empty:
        number: int

    def entry(record, first, end):
        time.sleep(0.005)
        done.append(threading.get_ident())
        if first == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    done = []
    monkeypatch.setattr(_threads, "compiled", lambda entry, *_: entry.function)
    with pytest.raises(KeyboardInterrupt):
        _threads.run_over(EntryPoint(entry, Empty, ""), (), 10_000, seconds_each, threads)
    time.sleep(0.2)
    count = len(done)
    time.sleep(0.1)
    assert count == len(done) < 1000
    assert len(set(done)) == threads


def test_each_search_logs_its_reason_and_its_steps(caplog):
    def stops(*arguments, **options):
        caplog.clear()
        wpcn.solve(*arguments, **options)
        return caplog.records[0].networks, caplog.records[0].steps

    caplog.set_level(logging.DEBUG, "wpcn_torch")
    networks, _ = stops(draw(5)[0])
    assert networks["peak_by_newton", "converged"] == networks["proof_by_cells", "converged"] == 5
    networks, steps = stops(draw(5)[0], method="tdma", max_iterations=3)
    key = "central_path", "max_iterations"
    assert (networks[key], steps[key]) == (5, 15)
