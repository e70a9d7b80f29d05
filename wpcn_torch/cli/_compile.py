"""`wpcn compile`."""

from argparse import Namespace

from ..api._layers import UplinkLayer
from ..api._least_power import least_power
from ..api._solve import solve
from ..channels._paper import paper_channel
from ..kernels.runtime._compile import compiled_only
from ..kernels.runtime._notice import unstored
from ..model._system import System
from ..nonlinear._maximise import maximise


@compiled_only()
def run(arguments: Namespace) -> None:
    """Call each solver once."""
    h = paper_channel()
    solve(h)
    solve(h, method="noma")
    solve(h, method="zf-separate")
    UplinkLayer()(h, beams=h, tau=0.5)
    least_power(h, "10 uW")
    maximise(lambda x: -x.square(), h.real[0, 0])
    solve(h, None, System(transmitter="analog"), "local-sdma")
    if unstored:  # the image or the job that asked for this would be built in vain
        raise OSError("the solvers were compiled, but could not be stored; set NUMBA_CACHE_DIR")
    print("All 7 solvers are compiled and stored.")
