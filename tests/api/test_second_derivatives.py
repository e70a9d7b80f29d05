"""Second derivatives of the uplink's rate, against finite differences; and `Solution.sinr`."""

import pytest
import torch
from helpers import close, draw
from torch.autograd import grad, gradgradcheck
from torch.func import functional_call

import wpcn_torch as wpcn

H = 100 * draw(2, 3, 3, distances=1.5)[0]  # so that steps of 1e-6 are small
BEAMS = torch.randn(2, 3, 2, dtype=H.dtype, generator=torch.Generator().manual_seed(0))
TAU = torch.tensor([0.3, 0.6], dtype=torch.float64)
CHECK = {"atol": 1e-7, "rtol": 1e-5}


def leaves(*tensors):
    return [tensor.clone().requires_grad_() for tensor in tensors]


def check(function, *inputs):
    """`gradgradcheck`, with incoming gradients that do not come from the global generator."""
    result = function(*inputs).detach()
    incoming = torch.linspace(1, 2, result.numel(), dtype=result.dtype).view_as(result)
    assert gradgradcheck(function, leaves(*inputs), leaves(incoming), **CHECK)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"noise": 1e-13},
        {"harvester": "logistic:3.9mW,1500,2.2mW", "circuit_energy": 1e-7},
        {"harvester": "piecewise:1uW=0,0.2mW=0.05mW,9mW=5mW", "stored_energy": 1e-6},
        {"transmitter": "per-antenna", "peak_power": 2e-5},
        {"transmitter": "analog"},
    ],
    ids=str,
)
def test_the_rates_in_every_input(fields):
    def rates(h, beams, tau, power, weights):
        beams = beams[..., :1] if "analog" in fields.values() else beams
        layer = wpcn.UplinkLayer(wpcn.System(power, rate_weights=weights, **fields))
        found = layer(h / 100, beams=beams, tau=tau)
        assert found.ok.all()
        return torch.stack([found.rate, found.user_rates[:, 0]])

    check(rates, H, BEAMS, TAU, torch.tensor(1.0).double(), torch.tensor([1, 2, 0.5]).double())


def test_with_more_users_than_antennas_a_covariance_and_an_absent_user():
    def rate(h, g, beams):
        layer = wpcn.UplinkLayer(wpcn.System(rate_weights=[[1, 1, 1], [1, 0, 2]]), full_power=False)
        return layer(h / 100, g / 100, covariance=beams @ beams.mH, tau=TAU).rate

    check(rate, H[:, :2], H.flip(0), BEAMS)


def test_a_sample_that_is_not_served_has_zeros():
    (tau,) = leaves(TAU)
    layer = wpcn.UplinkLayer(wpcn.System(circuit_energy=[[0], [1.0]]))
    (first,) = grad(layer(H / 100, beams=BEAMS, tau=tau).rate.sum(), tau, create_graph=True)
    (second,) = grad(first.sum(), tau)
    assert second[0] < 0 == second[1]


def test_torch_func_gets_the_same_hessian():
    def rate(tau):
        return wpcn.UplinkLayer()(H / 100, beams=BEAMS, tau=tau).rate.sum()

    expected = (rate(TAU + 1e-4) - 2 * rate(TAU) + rate(TAU - 1e-4)) / 1e-8
    close(torch.func.jacrev(torch.func.grad(rate))(TAU).trace(), expected, 1e-5)
    close(torch.autograd.functional.hessian(rate, TAU, vectorize=True).trace(), expected, 1e-5)


@pytest.mark.parametrize("network", ["steering", "beam", "mlp", "projecting"])
def test_the_predictors_rate_loss_in_its_weights(network):
    system = {"transmitter": "per-antenna"} if network == "projecting" else {}
    recipe = wpcn.Recipe(network=network)
    module = wpcn.PredictorModule(recipe).double()
    module.forward = module.training_step
    module.log = lambda *_, **__: None
    batch = {"h": draw(4)[0], "power": 1.0, "noise": 1e-8, "efficiency": 0.5, **system}
    generator, weights = torch.Generator().manual_seed(0), dict(module.named_parameters())
    directions = {
        name: 0.02 * torch.randn(2, *weight.shape, dtype=weight.dtype, generator=generator)
        for name, weight in weights.items()
    }

    def loss(steps):
        moved = {
            n: w.detach() + torch.tensordot(steps, directions[n], 1) for n, w in weights.items()
        }
        return functional_call(module, moved, (batch,))

    check(loss, torch.tensor([0.5, -0.3]).double())


@pytest.mark.parametrize(
    "output",
    [
        lambda h: wpcn.UplinkLayer()(h, beams=BEAMS, tau=None).rate,
        lambda h: wpcn.UplinkLayer()(h, beams=BEAMS, tau=0.5).powers,
        lambda h: wpcn.UplinkLayer(access="tdma")(h, beams=BEAMS, tau=0.5).rate,
        lambda h: (
            grad(wpcn.UplinkLayer()(h, beams=BEAMS, tau=0.5).rate.sum(), h, create_graph=True)[
                0
            ].real
        ),
    ],
    ids=["best tau", "powers", "tdma", "third"],
)
def test_any_other_is_an_error_that_says_what_works(output):
    (h,) = leaves(H / 100)
    (first,) = grad(output(h).sum(), h, create_graph=True)
    with pytest.raises(RuntimeError, match="Second ones exist for the rate"):
        first.abs().sum().backward()


def test_the_sinr_is_that_of_the_receivers_and_0_without_airtime():
    (h,) = leaves(H / 100)
    found = wpcn.solve(h, system=wpcn.System(rate_weights=[1, 2, 3]))
    heard = (found.receivers.mH @ h).abs().square() * found.powers[:, None]
    own = heard.diagonal(dim1=1, dim2=2)
    expected = own / (heard.sum(-1) - own + 1e-8)
    close(found.sinr, expected, 1e-9)
    ours, theirs = (grad(each.sum(), h, retain_graph=True)[0] for each in (found.sinr, expected))
    assert (ours - theirs).norm() < 1e-5 * theirs.norm()
    slots = wpcn.score(h, tau=0.5, beams=BEAMS, access="tdma", slots=[0.5, 0, 0]).sinr
    assert (slots > 0).tolist() == [[True, False, False]] * 2
    assert grad(slots.sum(), h)[0].isfinite().all()
