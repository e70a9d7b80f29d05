"""`torch.export` and `torch.compile` capture a predictor whole."""

import pytest
import torch
from helpers import close, draw, python
from test_predictor import Constant

import wpcn_torch as wpcn

(H, G), (MORE_H, MORE_G) = (draw(count, reciprocal=False, seed=count) for count in (3, 7))
FREE = {0: torch.export.Dim("networks")}
MORE_H[0, :, 1] = 0


class Told(torch.nn.Module):
    def __init__(self, predictor, **arguments):
        super().__init__()
        self.predictor, self.arguments = predictor, arguments

    def forward(self, h, g):
        return self.predictor(h, g, **self.arguments)


class Harvesting(Constant):
    def forward(self, features):
        share = features.needed(features.harvested(features.log_snr.sigmoid()) / 2)
        share = share * features.rate_weights + features.channel_error[:, None]
        return self.value * share.mean(-1), share[..., None] + features.downlink_gram[..., :2]


def assert_same(captured, model, *links):
    for ours, theirs in zip(captured(*links), model(*links), strict=True):
        close(ours, theirs, 1e-5, 1e-6)


def compiled(model, graphs):
    torch.compiler.reset()
    return torch.compile(
        model, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True, dynamic=True
    )


@pytest.mark.parametrize(
    "predictor",
    [
        wpcn.Predictor(wpcn.SteeringNetwork(rounds=1)),
        *(
            pytest.param(predictor, marks=pytest.mark.slow)
            for predictor in (
                wpcn.Predictor.pretrained(),
                wpcn.Predictor.pretrained("v1"),
                wpcn.Predictor(wpcn.MLPNetwork()),
            )
        ),
    ],
)
def test_a_saved_program_runs_without_the_package(predictor, tmp_path):
    program = torch.export.export(predictor, (H,), dynamic_shapes=(FREE,))
    torch.export.save(program, tmp_path / "predictor.pt2")
    torch.save(MORE_H, tmp_path / "h.pt")
    code = (
        "import sys, torch; sys.modules['wpcn_torch'] = None\n"
        "program, h = torch.export.load('predictor.pt2').module(), torch.load('h.pt')\n"
        "torch.save([program(h), program(h[1:2])], 'found.pt')"
    )
    python("-c", code, cwd=tmp_path)
    for found, h in zip(torch.load(tmp_path / "found.pt"), (MORE_H, MORE_H[1:2]), strict=True):
        assert_same(lambda _, found=found: found, predictor, h)


@pytest.mark.parametrize(
    "predictor",
    [
        wpcn.Predictor(wpcn.SteeringNetwork(rounds=1)),
        pytest.param(wpcn.Predictor.pretrained("v1"), marks=pytest.mark.slow),
    ],
)
def test_one_compiled_graph_serves_any_batch_and_trains(predictor):
    fast = compiled(predictor, graphs := [])
    for h in (H, MORE_H):
        assert_same(fast, predictor, h)
    assert len(graphs) == 1
    h = H.clone().requires_grad_()
    close(*(torch.autograd.grad(model(h)[0].sum(), h)[0] for model in (fast, predictor)), 1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        {
            "system": wpcn.System(
                2, harvester="piecewise:1uW=0,1mW=0.5mW", rate_weights=[1, 2, 1, 3]
            )
        },
        {
            "system": wpcn.System(harvester="piecewise:0=0,1mW=0.5mW", transmitter="analog"),
            "tau": 0.3,
        },
        {
            "system": wpcn.System(harvester="logistic:24mW,150,14mW", beacons=2),
            "channel_error": 0.1,
        },
    ],
)
def test_the_system_and_the_other_arguments_are_captured(arguments):
    model = Told(wpcn.Predictor(Harvesting()), **arguments)
    program = torch.export.export(model, (H, G), dynamic_shapes=(FREE, FREE))
    assert_same(program.module(), model, MORE_H, MORE_G)
    assert_same(compiled(model, []), model, MORE_H, MORE_G)


def test_what_calls_a_solver_stays_eager():
    analog = wpcn.System(transmitter="analog")
    model = Told(wpcn.Predictor(wpcn.ProjectingNetwork(rounds=1, beams=1)), system=analog)
    with pytest.raises(RuntimeError, match="cannot be traced or exported"):
        torch.export.export(model, (H, G))
    assert_same(torch.compile(model, backend="eager"), model, H, G)
    with pytest.raises(ValueError, match="does not support stored_energy"):
        torch.export.export(Told(model.predictor, system=wpcn.System(stored_energy=1)), (H, G))
