"""What Windows would answer, mocked."""

import json
import os
import sys
import tempfile
from pathlib import Path

import pytest

import wpcn_torch as wpcn
from wpcn_torch.cli._shared import tensorboard_command
from wpcn_torch.kernels.runtime._cache import _is_writable
from wpcn_torch.support import _io

RECIPE = wpcn.Recipe(steps=6, validations=3, batch_size=4, validation_samples=8)


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    """There `os.access` calls any folder writable, so `tempfile` takes a denial for a clash."""
    tries = []

    def deny(*_, **__):
        tries.append(None)
        assert len(tries) < 9
        raise PermissionError(13, "Access is denied")

    class Windows:
        name, open, access = "nt", staticmethod(deny), staticmethod(lambda *_: True)

        def __getattr__(self, name):
            return getattr(os, name)

    assert _is_writable(tmp_path)
    assert not any(tmp_path.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "_os", Windows())
        patch.setattr(Path, "open", deny)
        assert not _is_writable(tmp_path)
    assert len(tries) == 1


@pytest.mark.parametrize("place", ["tensorboard.exe", "Scripts/tensorboard.exe"])
def test_tensorboard_is_found(place, tmp_path, monkeypatch):
    program = tmp_path / "my venv" / place
    program.parent.mkdir(parents=True)
    program.touch()
    monkeypatch.setattr(sys, "executable", str(tmp_path / "my venv" / "python.exe"))
    monkeypatch.setattr(sys, "platform", "win32")
    assert tensorboard_command(Path("runs")) == f'"{program}" --logdir runs'


@pytest.fixture
def hold_open(monkeypatch):
    """Refuses to replace a checkpoint, so many times."""
    monkeypatch.setattr(_io.time, "sleep", lambda _: None)
    real, left = Path.replace, [0]

    def replace(source, target):
        if target.name in ("best.ckpt", "last.ckpt") and target.exists() and left[0] > 0:
            left[0] -= 1
            raise PermissionError(13, "Access is denied", str(target))
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    return lambda times: left.__setitem__(0, times)


def outcome(folder):
    names = sorted(path.name for path in (folder / "checkpoints").iterdir())
    return json.loads((folder / "metrics.json").read_text()), names


def test_a_checkpoint_that_is_open_elsewhere_costs_nothing(hold_open, tmp_path):
    wpcn.train(RECIPE, tmp_path / "free")
    usual = outcome(tmp_path / "free")
    hold_open(2)
    wpcn.train(RECIPE, tmp_path / "briefly")
    assert outcome(tmp_path / "briefly") == usual

    hold_open(10)
    with pytest.warns(UserWarning, match="another program has it open"):
        wpcn.train(RECIPE, tmp_path / "for a while")
    assert outcome(tmp_path / "for a while") == usual

    hold_open(10**6)
    with pytest.warns(UserWarning, match="another program has it open"):
        wpcn.train(RECIPE, folder := tmp_path / "throughout")
    assert outcome(folder)[0] == usual[0]
    assert "last-newer.ckpt" in outcome(folder)[1]
    (folder / "metrics.json").unlink()
    hold_open(0)
    wpcn.train(RECIPE, folder, resume=True)
    assert outcome(folder)[0] == usual[0]
