"""Gradients against central differences of the solvers' own values."""

import pytest
import torch
from helpers import (
    CASES,
    FIELDS,
    HALF,
    assert_matches_differences,
    close,
    draw,
    free_and_fixed,
    seeded,
)

import wpcn_torch as wpcn

# Some of these channels are normalised, and have no path loss.
pytestmark = pytest.mark.filterwarnings("ignore:a downlink power gain is over 1")


def inputs_of(name, scale=1.0):
    """Every input of a kind of sample, with channels near `scale` times 1e-2."""
    circuit = torch.zeros(4)
    if name == "reciprocal":
        h, g = wpcn.paper_channel(), None
    elif name == "separate":
        h, g = CASES["non-reciprocal-0"].h, CASES["non-reciprocal-0"].g
    elif name == "overloaded":
        h, g, circuit = CASES["more-users-than-antennas-0"].h, None, torch.zeros(6)
    elif name == "circuit":
        h, g, circuit = CASES["circuit-energy-0"].h, None, torch.tensor([2e-5, 1e-5, 3e-5, 2e-5])
    elif name == "all tight":
        h, g = draw(1, distances=2, angles=[-45, -15, 15, 45])[0][0], None
    elif name == "rank two":
        h, g, circuit = draw(1, 4, 6, distances=2)[0][0], None, torch.zeros(6)
    else:
        h, g, circuit = CASES["paper-1-antennas"].h, None, torch.full((4,), 2e-6)
    reals = {
        "power": 1.0,
        "efficiency": 0.5,
        "noise": 1e-8 * scale**4,
        "circuit_energy": circuit * scale**2,
    }
    links = {"h": h * scale} if g is None else {"h": h * scale, "g": g * scale}
    return links | {
        key: torch.as_tensor(value, dtype=torch.float64) for key, value in reals.items()
    }


def solving(method):
    def solve(h, g=None, tau=None, **system):
        return wpcn.solve(h, g, wpcn.System(**system), method, tau)

    return solve


KINDS = ["reciprocal", "separate", "overloaded", "circuit", "all tight", "rank two"]


def test_the_cases_are_what_their_names_say():
    tight, two = (solving("optimal")(**inputs_of(kind)) for kind in ("all tight", "rank two"))
    close(tight.powers, tight.budgets, 1e-8)
    assert two.beams.any(0).sum() == 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1, 1e-3])
@free_and_fixed
def test_optimal(kind, scale, fixed):
    assert_matches_differences(solving("optimal"), inputs_of(kind, scale) | fixed, FIELDS, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1, 1e-3])
def test_alternating_at_fixed_tau(kind, scale):
    fields = ("rate", "covariance", "powers", "budgets", "user_rates")
    inputs = inputs_of(kind, scale) | HALF
    ours, theirs = (gradients_of(method, inputs, fields) for method in ("alternating", "optimal"))
    for field in fields:
        assert (ours[field] - theirs[field]).norm() <= 1e-3 * theirs[field].norm(), field


def gradients_of(method, inputs, fields):
    """Each field's gradient in relative changes of all the inputs, as one vector."""
    leaves = [value.clone().requires_grad_() for value in inputs.values()]
    found, result = solving(method)(**dict(zip(inputs, leaves, strict=True))), {}
    for field in fields:
        output = getattr(found, field)
        weight = torch.randn(output.shape, dtype=output.dtype, generator=seeded())
        parts = torch.autograd.grad(output, leaves, weight, retain_graph=True)
        result[field] = torch.cat(
            [(part * leaf.abs()).flatten() + 0j for part, leaf in zip(parts, leaves, strict=True)]
        )
    return result


@pytest.mark.parametrize("kind", [*KINDS, "one antenna"])
def test_alternating_with_tau_free(kind):
    ours, theirs = (
        gradients_of(method, inputs_of(kind), ["rate"])["rate"]
        for method in ("alternating", "optimal")
    )
    assert (ours - theirs).norm() <= 1e-3 * theirs.norm()


@pytest.mark.parametrize("name", ["high-snr-0", "far-low-snr-0", "tiny-gains-0"])
def test_alternating_at_extreme_snr(name):
    inputs = {
        "h": CASES[name].h,
        "noise": torch.tensor(CASES[name].system.noise, dtype=torch.float64),
    } | HALF
    ours, theirs = (
        gradients_of(method, inputs, ["rate", "powers"]) for method in ("alternating", "optimal")
    )
    for field in ours:
        assert (ours[field] - theirs[field]).norm() <= 1e-3 * theirs[field].norm()


@free_and_fixed
def test_alternating_against_its_own_values(fixed):
    inputs = {key: inputs_of("circuit")[key] for key in ("h", "circuit_energy")} | fixed
    fields = ("rate", "covariance", "powers") if fixed else ("rate",)
    assert_matches_differences(solving("alternating"), inputs, fields, 1e-3, step=1e-4)


def test_both_exact_methods_at_a_maximum_that_is_a_corner():
    # With one antenna, the user that limits the rate changes with τ; here just at the best τ.
    inputs = {
        "h": torch.tensor([[0.01, 0.03]]).double(),
        "circuit_energy": torch.tensor([0, 3e-4]).double(),
    }
    found = solving("optimal")(**inputs)
    close(found.powers, found.budgets, 1e-5)
    assert_matches_differences(
        solving("optimal"), inputs, ("rate", "tau", "powers"), 1e-4, step=1e-4
    )
    ours, theirs = (
        gradients_of(method, inputs, ["rate"])["rate"] for method in ("alternating", "optimal")
    )
    assert (ours - theirs).norm() <= 1e-3 * theirs.norm()


@pytest.mark.parametrize("method", ["zf-joint", "zf-separate", "zf-random", "tdma"])
@free_and_fixed
def test_baselines(method, fixed):
    inputs = inputs_of("one antenna" if method == "tdma" else "circuit")
    inputs["circuit_energy"] /= 100 if method in ("zf-separate", "zf-random") else 1
    assert_matches_differences(solving(method), inputs | fixed, FIELDS, 1e-4)


def test_learned():
    predictor = wpcn.Predictor.pretrained().double()

    def solve(h, **system):
        return predictor.solve(h, system=wpcn.System(**system))

    assert_matches_differences(solve, inputs_of("circuit"), FIELDS, 1e-4, step=1e-6)


@pytest.mark.parametrize("layer", [wpcn.UplinkLayer, wpcn.DownlinkLayer])
def test_the_single_steps(layer):
    uplink = layer is wpcn.UplinkLayer
    inputs = inputs_of("separate") | HALF
    inputs["given"] = inputs["g"][:, :2] + inputs["g"][:, 2:] if uplink else inputs["h"] * 30

    def solve(h, g, tau, given, **system):
        return layer(wpcn.System(**system))(
            h, g, tau=tau, **{"beams" if uplink else "receivers": given}
        )

    fields = [field for field in (*FIELDS, "leftover") if uplink or field != "beams"]
    assert_matches_differences(solve, inputs, fields, 1e-4 if uplink else 1e-3, step=1e-4)


@pytest.mark.parametrize("tau", [None, 0.5])
def test_gradcheck(tau):
    h, g = (100 * link.requires_grad_() for link in draw(1, 3, 2, distances=2, reciprocal=False))

    def outputs(h, g):
        found = wpcn.solve(h / 100, g / 100, tau=tau)
        return (
            found.rate,
            found.tau,
            found.covariance,
            1e4 * found.powers,
            found.beams,
            found.receivers,
        )

    assert torch.autograd.gradcheck(outputs, (h, g), eps=1e-5, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("method", ["optimal", "alternating", "zf-joint", "zf-separate", "learned"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_optima_have_finite_gradients(method):
    h = draw(4, 4, 3, distances=2)[0]
    h[0, :, 1] = h[0, :, 0]
    h[1] = 0.01 * torch.eye(4, 3)
    h[2, :, 0] *= 1e3
    h.requires_grad_()
    found = wpcn.solve(h, method=method, tau=0.5 if method == "alternating" else None)
    for field in ("rate", "covariance", "powers") if method == "alternating" else FIELDS:
        output = getattr(found, field)
        (gradient,) = torch.autograd.grad(output, h, torch.ones_like(output), retain_graph=True)
        assert gradient.isfinite().all()
        # Users who spend all that they harvest leave only rounding over, whose derivative is 0.
        assert gradient[3].any() == (output[3].abs().max() > 1e-15)
        if field == "rate":
            assert (gradient * h).abs().max() < 100 * found.rate.max()


@pytest.mark.parametrize(
    ("method", "tau", "field"),
    [
        ("optimal", None, "upper_bound"),
        ("alternating", None, "tau"),
        ("alternating", None, "powers"),
        ("alternating", 0.5, "beams"),
        ("alternating", 0.5, "receivers"),
        ("alternating", 0.5, "history"),
    ],
)
def test_a_gradient_that_would_be_partial_is_refused(method, tau, field):
    found = wpcn.solve(draw(1, 2, 2)[0].requires_grad_(), method=method, tau=tau)
    with pytest.raises(RuntimeError, match=f"no gradient for {field}"):
        (found.rate.sum() + getattr(found, field).abs().sum()).backward()


@pytest.mark.parametrize("method", [method for method in wpcn.METHODS if method != "learned"])
def test_second_derivatives_are_refused(method):
    h = draw(1, 1, 1)[0].requires_grad_()
    rate = wpcn.solve(h, method=method, tau=0.5).rate
    (gradient,) = torch.autograd.grad(rate.sum() + h.abs().square().sum(), h, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(gradient.abs().sum(), h)


def test_an_unconverged_sample_warns_and_has_no_gradient():
    h = CASES["equal-distance-8x8-0"].h.clone().requires_grad_()
    with pytest.warns(RuntimeWarning, match="1 sample"):
        wpcn.solve(h, max_iterations=1).rate.backward()
    assert not h.grad.any()


def test_nothing_is_unrolled():
    def graph_of(rate):
        """How many nodes lie behind it."""
        seen, waiting = set(), [rate.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [following for following, _ in node.next_functions]
        return len(seen)

    h, sizes = draw(50, 8, 8)[0].requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.nbytes) or t, lambda t: t
    ):
        rate = wpcn.solve(h, tol=1e-9).rate
    assert h.nbytes <= sum(sizes) < 2 * h.nbytes
    # One evaluation of the model alone has more nodes than the whole search.
    assert graph_of(rate) < 5 < graph_of(wpcn.score(h, tau=0.5, beams=h).rate)


def test_gradients_reach_real_single_precision_and_broadcast_inputs():
    h = wpcn.paper_channel().real.float().requires_grad_()
    power = torch.tensor([1.0, 2.0], requires_grad=True)
    wpcn.solve(h, system=wpcn.System(power=power)).rate.sum().backward()
    double = h.detach().to(torch.complex128).requires_grad_()
    sum(wpcn.solve(double, system=wpcn.System(power=p)).rate for p in (1, 2)).backward()
    close(h.grad, double.grad.real, 1e-5)
    assert (power.grad > 0).all()


def test_the_exact_methods_agree_where_a_tight_user_costs_next_to_nothing():
    h = draw(12, 16, 6)[0].requires_grad_()
    rates = (
        wpcn.solve(h, system=wpcn.System(noise=1e-10), method=method, tau=0.5).rate
        for method in ("alternating", "optimal")
    )
    ours, theirs = (torch.autograd.grad(rate.sum(), h)[0].flatten(1) for rate in rates)
    assert ((ours - theirs).norm(dim=1) <= 1e-3 * theirs.norm(dim=1)).all()
