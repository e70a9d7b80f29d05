"""The rows of `local-sdma`'s search have a Jacobian by hand. Here autograd has the same rows."""

import numpy as np
import pytest
import torch
from helpers import close, draw, seeded

import wpcn_torch as wpcn
from wpcn_torch.kernels.local import _multistart
from wpcn_torch.kernels.local._formulation import evaluate
from wpcn_torch.kernels.runtime._records import allocate
from wpcn_torch.solvers.local import _joint

USERS = 3


def rows_by_torch(point, h, system, own, basis):
    """From the equations at the head of `_rows.py`, in SI units."""
    beam_coefficients, time, logs = point[: -USERS - 1], point[-USERS - 1], point[-USERS:]
    beams = basis @ torch.view_as_complex(beam_coefficients.view(basis.shape[-1], -1, 2))
    groups = beams.unflatten(0, (int(own.beam_coefficients.groups), -1))
    beams = (groups / groups.norm(dim=(1, 2), keepdim=True)).flatten(0, 1) / len(groups) ** 0.5
    received = (h.mH @ beams).abs().square().sum(-1)
    harvest = 0.5 * received if system.harvester is None else system.harvester(received)
    watts = system.noise / h.abs().square().sum(0)  # for an SNR of 1
    first, floor = (watts * torch.tensor(part[:USERS]) for part in (own.first_snr, own.floor))
    powers = first * logs.exp() - floor
    heard = (h * powers) @ h.mH + system.noise * torch.eye(len(h))
    nats = -(1 - powers * (h.conj() * torch.linalg.solve(heard, h)).sum(0).real).log()
    weights = torch.as_tensor(system.rate_weights)
    pieces = (nats @ weights)[None] if own.is_sum else nats / weights
    net_circuit = (1 + time) * (
        torch.as_tensor(system.circuit_energy) - torch.as_tensor(system.stored_energy)
    )
    has, spends = (
        time * harvest + (-net_circuit).relu() + floor,
        powers + net_circuit.relu() + floor,
    )
    return torch.cat([pieces / ((1 + time) * own.first_rate), (has / spends).log()])


@pytest.mark.parametrize("objective", ["min", "sum"])
@pytest.mark.parametrize(
    "hardware",
    [
        {"transmitter": "analog"},
        {"transmitter": "per-antenna", "harvester": "logistic:3.9mW,1500,2.2mW"},
        {"beacons": 2, "harvester": wpcn.PiecewiseHarvester([1e-4, 1e-1], [3e-5, 5e-2])},
    ],
)
def test_its_jacobian_is_autograds(monkeypatch, objective, hardware):
    h = draw(1, 4, USERS, distance_range=(1, 2))[0][0]
    energies = {"circuit_energy": [1e-6, 0, 0], "stored_energy": [0, 1e-5, 0]}
    system = wpcn.System(objective=objective, rate_weights=[1.0, 2, 0.5], **energies, **hardware)

    def check(work, *_):
        own, size = work.formulation[0], len(work.point)
        basis = torch.tensor(own.beam_coefficients.basis[: own.beam_coefficients.rank, :4].T)
        point = torch.tensor(work.point) + 0.05 * torch.rand(size, generator=seeded())
        evaluate(own, point.numpy(), work.values, work.jacobian)

        def rows(x):
            return rows_by_torch(x, h, system, own, basis)

        close(rows(point), work.values, 1e-7, 1e-9)
        close(torch.autograd.functional.jacobian(rows, point), work.jacobian, 1e-6, 1e-8)
        raise StopIteration

    def in_python(entry, arguments, count, seconds, threads, work_of):
        if arguments[1].is_sum != (objective == "sum"):  # a relaxation's search
            return compiled(entry, arguments, count, seconds, threads, work_of)
        with np.errstate(all="ignore"), monkeypatch.context() as patch:
            patch.setattr(_multistart, "_run_sqp", check)
            return entry.function(work_of(0, allocate(entry.record)), 0, 1, *arguments)

    compiled = _joint.run_over
    monkeypatch.setattr(_joint, "run_over", in_python)
    with pytest.raises(StopIteration):
        wpcn.solve(h, None, system, "local-sdma")
