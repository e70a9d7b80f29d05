"""`import emu` adds the torch device "emu": host memory, real values, and CUDA's rules on mixing.

Its backward pass has a thread of its own, as a GPU's has. It cannot show CUDA's rounding, speed or
missing kernels. It changes the process for good, so import it only in a process of its own.
"""

import contextlib
import ctypes
import hashlib
import os
import subprocess
from pathlib import Path

import torch


def _built():
    source, home = Path(__file__).with_name("emu.cpp"), Path(torch.__file__).parent
    digest = hashlib.sha256(source.read_bytes() + f"{home} {torch.__version__}".encode())
    library = source.parent / "__pycache__" / f"emu-{digest.hexdigest()[:16]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        compiler = ["g++", "-std=c++20", "-O0", "-shared", "-fPIC", f"-I{home}/include"]
        linker = [f"-L{home}/lib", f"-Wl,-rpath,{home}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.run([*compiler, source, "-o", draft, *linker], check=True)
        draft.replace(library)
    return library


class _Module:
    """What `torch.emu` must offer."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 1)
    device = staticmethod(lambda _: contextlib.nullcontext())
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    get_rng_state = staticmethod(lambda *_: torch.get_rng_state())
    set_rng_state = manual_seed_all = staticmethod(lambda *_: None)


_library = ctypes.CDLL(str(_built()))
_library.emu_start()
torch.utils.rename_privateuse1_backend("emu")
torch._register_device_module("emu", _Module())
torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)
DEVICE = torch.device("emu", 0)


@contextlib.contextmanager
def as_mps():
    """The device refuses double precision, and a move to the CPU that also casts."""
    _library.emu_as_mps(1)
    torch.Tensor.is_mps = property(lambda tensor: tensor.device.type == "emu")
    try:
        yield
    finally:
        del torch.Tensor.is_mps
        _library.emu_as_mps(0)
