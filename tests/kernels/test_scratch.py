"""What a kernel finds in its records changes nothing, and the records stay small."""

from collections import defaultdict

import numpy as np
import pytest
import stress
import torch

import wpcn_torch as wpcn
from wpcn_torch.kernels.interior._least_power import LEAST_POWER
from wpcn_torch.kernels.optimal._balance import UPLINK
from wpcn_torch.kernels.optimal._optimal import OPTIMAL
from wpcn_torch.kernels.runtime import _threads
from wpcn_torch.kernels.runtime._records import allocate, layout
from wpcn_torch.kernels.tdma_noma._tdma_noma import TDMA_AND_NOMA

ENTRIES = OPTIMAL, TDMA_AND_NOMA, UPLINK, LEAST_POWER


def answers(batches):
    """Every output of every entry point, with the gradients that the kernels give."""
    for _, method, h, g, system, tau in batches:
        leaf = h.clone().requires_grad_()
        found = wpcn.solve(leaf, g, system, method, tau)
        yield from (found.rate, found.upper_bound, found.status, found.beams, found.receivers)
        yield torch.autograd.grad(found.rate.sum() + found.powers.sum(), leaf)[0]
        if method == "optimal":
            given = wpcn.UplinkLayer(system)(leaf, g, beams=found.beams.detach(), tau=0.4)
            yield torch.autograd.grad(given.rate.sum(), leaf)[0]
            yield wpcn.least_power(h, found.powers.detach()).beams


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind", ["--harvesters", "--harvesters --batteries", "--schemes --batteries"]
)
def test_scratch_full_of_nan_gives_the_same_bits(monkeypatch, kind):
    words = [*kind.split(), "--samples", "280", "--batch", "8", "--largest", "10", "8"]
    batches = [*stress.batches(torch.Generator().manual_seed(0), stress.parse(words))]
    batches = batches[-19:]  # the first 16 may be plain corners of the sizes
    records = {entry.record: allocate(entry.record) for entry in ENTRIES}

    def run(byte):
        def filled(kind, threads):
            records[kind].view(np.uint8)[:] = byte
            return [records[kind]]

        monkeypatch.setattr(_threads, "_records_for", filled)
        monkeypatch.setattr(_threads, "_spare_records", defaultdict(list))
        return [value.detach().numpy().tobytes() for value in answers(batches)]

    assert run(0xFF) == run(0)  # as a float that is NaN, and as a whole number −1


def test_the_address_space_of_a_thread_does_not_grow():
    megabytes = [layout(entry.record).itemsize / 2**20 for entry in ENTRIES]
    assert (np.array(megabytes) < [145, 168, 76, 81]).all(), megabytes
