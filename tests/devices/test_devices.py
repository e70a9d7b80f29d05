"""Runs the public interface on an emulated GPU, in a process of its own."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="the device is built by g++ on Linux"
)
def test_on_an_emulated_device():
    here = Path(__file__).parent
    files = [here / "on_a_gpu.py", here / "on_mps.py"]
    words = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *files]
    done = subprocess.run(words, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
