"""Small work runs as plain Python where no code is stored, and gives the same answers."""

import math
import os
import time

import numpy as np
import pytest
import stress
import torch
from helpers import close, python

import wpcn_torch as wpcn
from wpcn_torch.kernels.runtime import _compile, _threads

SMALL = """
import torch, wpcn_torch as wpcn
print(float(wpcn.solve(wpcn.paper_channel()).rate))
print(float(wpcn.maximise(lambda x: (x.sum(), 2 - x[None] @ x), torch.zeros(2).double()).value))
"""
BALANCING = """
import wpcn_torch as wpcn
from wpcn_torch.kernels.runtime import _compile
_compile.UNCOMPILED_SECONDS, h, layer = 0.3, wpcn.paper_channel(), wpcn.UplinkLayer()
"""
LARGE = "layer(h.expand(5000, 6, 4), beams=h, tau=0.5)"
REPEATED = "for _ in range(500): layer(h, beams=h, tau=0.5)"


def without_a_cache(code, folder):
    return python("-c", code, env=os.environ | {"NUMBA_CACHE_DIR": str(folder)})


def test_a_first_answer_needs_no_compiler_and_says_so_once(tmp_path):
    done = without_a_cache(SMALL, tmp_path)
    assert [*map(float, done.stdout.split())] == pytest.approx([2.5919, 2], 1e-4)
    (notice,) = done.stderr.splitlines()
    assert "uncompiled" in notice
    assert "`wpcn compile`" in notice


@pytest.mark.parametrize("work", [LARGE, REPEATED], ids=["large", "repeated"])
def test_more_work_compiles(tmp_path, work):
    said = without_a_cache(BALANCING + work, tmp_path).stderr
    assert "happens once and takes about" in said
    assert ("uncompiled" in said) == (work == REPEATED)


def test_what_is_timed_is_never_uncompiled():
    def function(h, g, system):
        seen.append(_compile._must_compile.get())
        return wpcn.solve(h, g, system)

    seen = []
    wpcn.compare(wpcn.paper_channel(), methods=[], predictors={"mine": function})
    assert all(seen)
    assert not _compile._must_compile.get()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["--harvesters --batteries", "--schemes --peaks", "--local"])
@pytest.mark.parametrize("samples", [3, pytest.param(60, marks=pytest.mark.slow)])
def test_both_ways_agree_on_hard_samples(monkeypatch, kind, samples):
    words = [*kind.split(), "--samples", str(samples), "--batch", "1", "--largest", "3", "3"]
    batches = [*stress.batches(torch.Generator().manual_seed(1), stress.parse(words))]

    def answers():
        return [wpcn.solve(h, g, system, method, tau) for _, method, h, g, system, tau in batches]

    quick = answers()
    monkeypatch.setattr(_threads, "compiled", lambda *_: None)
    monkeypatch.setattr(_compile, "UNCOMPILED_SECONDS", math.inf)
    for one, other in zip(quick, answers(), strict=True):
        assert one.status == other.status
        close(other.rate, one.rate, 1e-6)


def test_a_division_by_zero_is_left_to_the_machine_code_on_the_state_as_it_was(monkeypatch):
    def divide(work, first, end, state):
        state[0][first] += 1
        state[1][first] = 1.0 / float(1 - first)

    def by_numpy(work, first, end, state):
        state[0][first:end] += 1
        state[1][first:end] = np.inf

    monkeypatch.setitem(_compile._built, divide, by_numpy)
    monkeypatch.setattr(_compile, "_uncompiled_so_far", 0.0)
    calls, out = np.zeros(3), np.zeros(3)
    _compile.uncompiled(_compile.EntryPoint(divide, None, ""), None, 0, 3, (calls, out))
    assert calls.tolist() == [1, 1, 1]
    assert out[1] == np.inf


def test_work_that_takes_longer_than_its_estimate_turns_to_the_machine_code(monkeypatch):
    def slow(work, first, end, ways):
        time.sleep(0.02)
        ways[first] = 1

    monkeypatch.setitem(_compile._built, slow, lambda _, first, end, ways: ways[first:end].fill(2))
    monkeypatch.setattr(_compile, "_uncompiled_so_far", _compile.UNCOMPILED_SECONDS - 0.01)
    _compile.uncompiled(_compile.EntryPoint(slow, None, ""), None, 0, 3, ways := np.zeros(3))
    assert ways.tolist() == [1, 2, 2]
