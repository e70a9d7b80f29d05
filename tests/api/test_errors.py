"""Bad input gets an error that names its cause."""

import json
from dataclasses import FrozenInstanceError

import h5py
import numpy as np
import pytest
import torch
from helpers import seeded

import wpcn_torch as wpcn

H = wpcn.paper_channel()
ONE = torch.ones(1, dtype=torch.float64)


def best(h=H):
    return wpcn.solve(h)


def compare(**options):
    return wpcn.compare(H, methods=[], timed=False, **options)


def changing_shape():
    sizes = iter(range(1, 100))
    return wpcn.maximise(lambda x: (-x.square().sum(), x.expand(next(sizes))), ONE)


BAD_CALLS = {
    "tau must be given along with receivers": lambda: wpcn.DownlinkLayer()(
        H, receivers=H, tau=None
    ),
    "tau must be given along with beams": lambda: wpcn.score(H, tau=None, beams=H),
    "demand has 3 values": lambda: wpcn.least_power(H, [1e-6] * 3),
    "powers must be real with shape": lambda: wpcn.score(H, tau=0.5, beams=H, powers=[1, 2]),
    "generator must be a torch.Generator": lambda: wpcn.solve(H, method="zf-random", generator=1),
    "must hold numbers": lambda: wpcn.solve(H.real > 0),
    "must be real, got": lambda: wpcn.System(power=torch.tensor(1j)),
    "cannot read power": lambda: wpcn.System(power="much"),
    "must be a number or an array": lambda: wpcn.System(circuit_energy=[[1], [1, 2]]),
    "rows differ in length": lambda: wpcn.antenna_array(
        2, 1, centre=[[ONE[0].clone().requires_grad_()], [0, 1]]
    ),
    "single or double precision": lambda: best().to(torch.float16),
    "the solution is for shape": lambda: wpcn.verify(best(), H[:5]),
    "the same shapes and names": changing_shape,
    "has no axis 1": lambda: wpcn.maximise(lambda x: 1 - x.square(), ONE).best(1),
    "draws must be 1 or more": lambda: wpcn.estimate_channels(
        H, channel_error=0.1, generator=seeded(), draws=0
    ),
    "reference_gain must be positive": lambda: wpcn.Scenario(reference_gain=0),
    "samples must be 0 or more": lambda: wpcn.Scenario().draw(-1, seeded()),
    "shapes do not broadcast": lambda: wpcn.LogisticHarvester([1e-3] * 2, [150] * 3, 0.01),
    "two lists of one length": lambda: wpcn.PiecewiseHarvester([1, 2], [0.5]),
    "nothing for no input": lambda: wpcn.PiecewiseHarvester([0, 2], [0.5, 1]),
    "needs a file, or a kind": lambda: wpcn.System(harvester={"kind": "diode"}),
    "a linear harvester takes efficiency": lambda: wpcn.System(harvester={"kind": "linear"}),
    "cannot name a predictor": lambda: compare(predictors={"tdma": wpcn.solve}),
    "must be a Predictor or a function": lambda: compare(predictors={"mine": 1}),
    "no channels to compare on": lambda: wpcn.compare(H[None][:0]),
    "no reference to compare with": lambda: wpcn.compare(H[:2], reference="zf-joint"),
    "a swept value is repeated": lambda: wpcn.Sweep("x", dict.fromkeys((1, "1"), compare())),
    "label of a Sweep must be text": lambda: wpcn.Sweep(1, {1: compare()}),
    "users, width, depth and beams": lambda: wpcn.MLPNetwork(depth=0),
    "width, rounds, beams and starts": lambda: wpcn.ProjectingNetwork(starts=0),
    "width, rounds and beams must": lambda: wpcn.SteeringNetwork(rounds=0),
    "not a subclass of torch.nn.Module": lambda: wpcn.PredictorModule(
        wpcn.Recipe(network="json.loads")
    ),
    "unknown network 'cnn'": lambda: wpcn.PredictorModule(wpcn.Recipe(network="cnn")),
    "is not a function of a predictor": lambda: wpcn.PredictorModule(wpcn.Recipe(loss="math.pi")),
    "or the recipe's initial_weights": lambda: wpcn.PredictorModule(
        wpcn.Recipe(initial_weights="pretrained"), wpcn.BeamNetwork()
    ),
    "initial_weights are for the network steering": lambda: wpcn.PredictorModule(
        wpcn.Recipe(initial_weights="pretrained", network="mlp")
    ),
    "must end in .safetensors": lambda: wpcn.Predictor().save("weights.pt"),
    "a checkpoint has its own recipe": lambda: wpcn.PredictorModule.load_from_checkpoint(
        "a.ckpt", hparams_file="a.yaml"
    ),
    "labels know nothing of channel_error": lambda: wpcn.Recipe(
        loss="supervised", channel_error=0.1
    ),
    "error_draws applies only": lambda: wpcn.Recipe(error_draws=2),
    "pass a function itself": lambda: wpcn.Recipe(observe=print),
    "axes applies only to a file": lambda: wpcn.Recipe(sources=[{"scenario": {}, "axes": "user"}]),
    "cannot read the override": lambda: wpcn.Recipe.load(None, ["steps"]),
    "the recipe has no such place": lambda: wpcn.Recipe.load(None, ["sources.3.tau=0.5"]),
    "cannot vary from sample to sample": lambda: wpcn.generate_dataset(
        "d", wpcn.Scenario(), 2, wpcn.System(power=[1, 2])
    ),
    "but there are only 1": lambda: wpcn.generate_dataset("d", H, 2),
    "only .npz and .mat": lambda: wpcn.load_solution("s.csv"),
    "must end in .pdf": lambda: wpcn.save_figure(wpcn.plot_solution(best()), "f.jpg"),
    "shows one sample, not 2": lambda: wpcn.plot_solution(best(H.expand(2, 6, 4))),
    "angles has 1 values": lambda: wpcn.plot_solution(best(), [0.0]),
    "beams are zero": lambda: wpcn.plot_power_map([0.0], [[0, 0]], [[1, 1]], "1 GHz"),
    "is complex already": lambda: wpcn.load_channels(H[:2], axes="complex,user"),
}
BAD_COMMANDS = {
    "say which recipe": "recipe --out r.yaml",
    "there is no recipe": "recipe best",
    "invalid count": "generate --out d --samples 1.5",
    "applies only with --harvester": "solve h.npy --harvester-units W,W",
    "like frequency_mhz=": "solve h.npy --harvester c.csv --harvester-where 915",
    "applies only with --channels": "eval --axes user",
    "--seed applies only": "solve h.npy --seed 1",
    "--network applies only": "solve h.npy --network my.Net",
    "does not apply to --method tdma": "solve h.npy --checkpoint run --method tdma",
    "--angles applies only": "solve h.npy --angles 0",
    "--resume needs": "train --resume",
    "have the same name": "eval --checkpoint a=x --checkpoint a=y",
    "split applies to a data set": "eval --split test",
    "needs a scenario": "eval --channels h.npy --set sweep.parameter=users --set sweep.values=[2]",
    "applies only to training": "eval --set source.tau=0.5",
    "or sweep it, not both": "eval --channel-error -3dB,-6dB --set channel_error=0.1",
    "is in decibels": "eval --channel-error 0,0.1",
    "name the real parts' array": "solve h.npy --imaginary Hi",
    "downlink_imaginary needs": "solve h.npy --downlink-imaginary Gi",
    "is a file, not a folder": "eval --out h.npy",
    "is a folder, not a file": "solve .",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("message", BAD_CALLS)
def test_a_bad_call(message):
    with pytest.raises(ValueError, match=message):
        BAD_CALLS[message]()


@pytest.mark.parametrize("message", BAD_COMMANDS)
def test_a_bad_command(message, cli):
    np.save("h.npy", H.numpy())
    code, _, errors = cli(*BAD_COMMANDS[message].split(" "))
    assert code
    assert message in errors


def test_a_system_is_frozen():
    with pytest.raises(FrozenInstanceError, match="cannot delete"):
        del wpcn.System().power


def test_there_is_no_forward_mode():
    with pytest.raises(RuntimeError, match="no forward mode"):
        torch.func.jvp(lambda h: best(h).rate, (H,), (H,))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "is damaged"),
        ("[]", "is not a wpcn dataset"),
        (json.dumps({"format": "wpcn-dataset", "version": 1}), "it lacks samples"),
    ],
)
def test_a_damaged_manifest(text, message, tmp_path):
    (tmp_path / "manifest.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        wpcn.LabelledDataset(tmp_path)


def test_a_damaged_solution(tmp_path):
    np.savez("empty.npz", format="wpcn-solution", version=1)
    with pytest.raises(ValueError, match="it lacks airtime"):
        wpcn.load_solution("empty.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "empty.npz").read_bytes()[:50])
    with pytest.raises(ValueError, match="cut short"):
        wpcn.load_solution("cut.npz")


def test_a_file_without_channels(tmp_path):
    (tmp_path / "h.doc").write_text("1 2")
    with pytest.raises(ValueError, match="unknown kind of file"):
        wpcn.load_channels("h.doc")
    h5py.File("nothing.h5", "w").close()
    with pytest.raises(ValueError, match="holds no array"):
        wpcn.load_channels("nothing.h5")
    with h5py.File("linked.h5", "w") as file:
        file.create_dataset("H", (2, 2), float, external=[("h.doc", 0, 32)])
    with pytest.raises(ValueError, match="stored in another file"):
        wpcn.load_channels("linked.h5")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": (0, 5)}, "there is no column 5"),
        ({"columns": ("Pin", "Volts")}, "no one column is named"),
        ({"units": ("W",)}, "units must be"),
        ({"units": ("MW", "mW")}, "is ambiguous"),
    ],
)
def test_bad_options_for_a_curve(options, message, tmp_path):
    (tmp_path / "c.csv").write_text("Pin (mW),Pout (mW)\n1,0.4\n2,1\n")
    with pytest.raises(ValueError, match=message):
        wpcn.PiecewiseHarvester.from_file("c.csv", **options)
