"""Training for the sum, with unusual networks, and on unusual file systems."""

import errno
import importlib.util
import json
import logging
import sys
import warnings

import pytest
import torch
from helpers import ROOT, assert_honest, close, draw
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import wpcn_torch as wpcn

SMALL = {"steps": 4, "batch_size": 8, "validations": 2, "validation_samples": 8}
SUM = wpcn.System(objective="sum")


@pytest.mark.parametrize(
    "more", [{}, {"channel_error": 0.1, "sources": [{"scenario": {"beacon_antennas": 3}}]}]
)
def test_a_predictor_for_the_sum_spends_whole_budgets(tmp_path, more):
    wpcn.train(wpcn.Recipe(**SMALL, **more, network="steering", system=SUM), tmp_path)
    assert 0.3 < json.loads((tmp_path / "metrics.json").read_text())["test/share_mean"] < 1
    assert wpcn.Recipe.load(tmp_path / "recipe.yaml").version == 3
    predictor, h = wpcn.Predictor.load(tmp_path), draw(4)[0]
    found, (tau, beams) = predictor.solve(h, None, SUM), predictor(h, None, SUM)
    assert torch.equal(found.powers, found.budgets)
    close(found.rate, wpcn.score(h, None, SUM, tau=tau, beams=beams).rate, 1e-9)
    assert_honest(found, h)
    with pytest.warns(UserWarning, match="trained for the objective 'sum'"):
        predictor.solve(h)
    with pytest.raises(ValueError, match="pretrained weights do not support the objective 'sum'"):
        wpcn.Predictor.pretrained().solve(h, None, SUM)


@pytest.mark.parametrize(
    ("source", "unseen"),
    [
        ({"weight_spread_db": 3}, "rate weights"),
        ({"tau": 0.5}, "fixed tau"),
        ({"channel_error": 0.1}, "channel error"),
    ],
)
def test_a_network_that_cannot_see_its_task_gets_a_warning(source, unseen):
    def validate(network):
        recipe = wpcn.Recipe(**SMALL, network=network, sources=[{"scenario": {}} | source])
        (data := wpcn.ChannelDataModule(recipe)).setup("fit")
        wpcn.PredictorModule(recipe).validation_step(next(iter(data.val_dataloader())))

    with pytest.warns(UserWarning, match=f"cannot see .*{unseen}"):
        validate("beam")
    with warnings.catch_warnings(action="error"):
        validate("steering")


# Copies of release 0.6's files import our own module.
@pytest.mark.parametrize("ties", ["my_ties", "wpcn_torch.support._ties"])
def test_a_copy_of_the_steering_network_runs_by_itself(ties, tmp_path, monkeypatch):
    folder = ROOT / "wpcn_torch/networks"
    text = (folder / "_steering_network.py").read_text("utf-8")
    text = text.replace("from ._features", "from wpcn_torch").replace("._rounds", "my_rounds")
    text = text.replace("..support._ties", ties)
    rounds = (folder / "_rounds.py").read_text("utf-8").replace("..support._ties", ties)
    (tmp_path / "mine.py").write_text(text, "utf-8")
    (tmp_path / "my_rounds.py").write_text(rounds, "utf-8")
    (tmp_path / "my_ties.py").write_bytes((folder / "../support/_ties.py").read_bytes())
    monkeypatch.delitem(sys.modules, "my_rounds", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    spec = importlib.util.spec_from_file_location("mine", tmp_path / "mine.py")
    monkeypatch.setitem(sys.modules, "mine", mine := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(mine)
    shipped, copy, h = wpcn.Predictor.pretrained(), mine.SteeringNetwork(), draw(4)[0]
    copy.load_state_dict(shipped.network.state_dict())
    close(wpcn.Predictor(copy).solve(h).rate, shipped.solve(h).rate, 1e-6)


class InComplexDouble(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.full((4, 1), 1 + 1j / 3, dtype=torch.complex128))

    def forward(self, features):
        return features.log_snr.real[:, 0] * 0, features.downlink_gram @ self.mix


def test_complex_double_weights_train_and_save(tmp_path):
    trained = wpcn.train(wpcn.Recipe(**SMALL), tmp_path, network=InComplexDouble())
    trained.save(tmp_path / "own.safetensors")
    assert not torch.equal(trained.network.mix, InComplexDouble().mix)
    for path in (tmp_path, tmp_path / "own.safetensors"):
        assert torch.equal(
            wpcn.Predictor.load(path, InComplexDouble).network.mix, trained.network.mix
        )


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".lock").write_text("4242\nanother-host\n")
    with pytest.warns(UserWarning, match="without locks"):
        wpcn.train(wpcn.Recipe(**SMALL), tmp_path, resume=True)
    assert (tmp_path / "metrics.json").exists()


def test_a_run_is_quiet_and_its_curves_start_at_step_0(tmp_path, capfd, caplog, recwarn):
    recipe = wpcn.Recipe(**SMALL | {"validation_samples": 300})
    wpcn.train(recipe, tmp_path / "run", progress=True)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not recwarn.list
    assert logging.getLogger("lightning.pytorch").level == logging.INFO
    events = EventAccumulator(str(tmp_path / "run/tensorboard/run")).Reload()
    assert [event.step for event in events.Scalars("val/share_mean")] == [0, 2, 4]
    assert [event.step for event in events.Scalars("train/loss")] == [0, 1, 2, 3]
