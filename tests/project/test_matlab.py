"""docs/examples/wpcn_solve.m, under Octave."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.io
import torch
from helpers import ROOT, close, draw

import wpcn_torch as wpcn

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed"),
]
H, G = draw(3, 4, 2, reciprocal=False)


@pytest.fixture
def octave(tmp_path):
    """Runs code with H and G, where both the command and the scratch folder have awkward paths."""
    scratch, command = tmp_path / "it's my !scratch", tmp_path / "my $tools" / "wpcn"
    scratch.mkdir()
    command.parent.mkdir()
    command.symlink_to(Path(sys.executable).with_name("wpcn"))
    given = {"H": H.permute(1, 2, 0).numpy(), "G": G.permute(1, 2, 0).numpy(), "c": str(command)}
    scipy.io.savemat(tmp_path / "given.mat", given)

    def run(code):
        words = ["octave", "--no-gui", "--norc", "--path", ROOT / "docs/examples", "--eval"]
        script = f"load given.mat; {code}; save -v7 found.mat s"
        environment = os.environ | {"TMPDIR": str(scratch)}
        subprocess.run([*words, script], cwd=tmp_path, env=environment, check=True, timeout=200)
        assert not any(scratch.iterdir())
        return scipy.io.loadmat(tmp_path / "found.mat", simplify_cells=True)["s"]

    return run


def test_a_batch_with_options(octave):
    options = "'G', G, 'method', 'tdma', 'noise', '-60 dBm', 'rate_weights', [2 1], 'tau', 0.25"
    found = octave(f"s = wpcn_solve(H, 'command', c, {options})")
    ours = wpcn.solve(H, G, wpcn.System(noise=1e-9, rate_weights=[2, 1]), "tdma", 0.25)
    close(torch.tensor(found["rate"]), ours.rate, 1e-6)
    close(torch.tensor(found["beams"]), ours.beams.permute(1, 2, 0), 1e-3, 1e-4)
    close(torch.tensor(found["powers"]), ours.powers.T, 1e-4)
    assert list(found["status"]) == ["ok"] * 3


def test_one_network(octave):
    found = octave("s = wpcn_solve(H(:, :, 2), 'command', c)")
    assert found["rate"] == pytest.approx(float(wpcn.solve(H[1]).rate), 1e-6)
    assert found["receivers"].shape == (4, 2)


@pytest.mark.skipif(not shutil.which("tcsh"), reason="tcsh is not installed")
def test_under_tcsh_whose_start_up_file_talks(octave, tmp_path):
    """MATLAB runs the user's shell, where Octave runs sh."""
    (tmp_path / ".tcshrc").write_text("echo Welcome\n")
    (tmp_path / "system.m").write_text(
        "function [failed, printed] = system(line)\n"
        "setenv('LINE', line); setenv('HOME', pwd());\n"
        "[failed, printed] = builtin('system', 'tcsh -c \"$LINE\"');\n"
        "end\n"
    )
    found = octave("H(:, 1, 2) = 0; s = wpcn_solve(H, 'command', c)")
    assert list(found["status"]) == ["ok", "zero_channel", "ok"]
    assert found["rate"][0] == pytest.approx(float(wpcn.solve(H[0]).rate), 1e-6)


def test_it_knows_every_status():
    listed = re.search(
        r"\nnames = {(.*?)}", (ROOT / "docs/examples/wpcn_solve.m").read_text(), re.S
    )
    assert re.findall(r"\w+", listed[1]) == [status.name.lower() for status in wpcn.Status]


def test_a_value_is_text_and_a_refusal_is_our_message(octave, tmp_path):
    value = "1''; touch made; echo ''$(touch made)"
    call = f"wpcn_solve(H, 'command', c, 'power', '{value}')"
    found = octave(f"try {call}; catch e; s = e.message; end")
    assert "$(touch made)" in found
    assert "1W, 500mW or 30dBm" in found
    assert not (tmp_path / "made").exists()
