"""Max-min throughput in multi-antenna wireless powered communication networks, in PyTorch.

The names in `__all__` are the whole public interface; every module below this one is private.
"""

import importlib as _importlib
import typing as _typing

from . import _moved

__version__ = "0.2.0"
_moved.forward_old_modules()

# Names load on first use: `wpcn --help` need not wait for torch, and Lightning, CVXPY and
# Matplotlib load only for those who use them.
_HOMES = {
    "METHODS": "._names",
    "System": "._system",
    "LinearHarvester": "._harvesters",
    "LogisticHarvester": "._harvesters",
    "PiecewiseHarvester": "._harvesters",
    "Solution": "._solution",
    "Status": "._solution",
    "Verdict": "._physics",
    "verify": "._physics",
    "load_solution": ".files._storage",
    "save_solution": ".files._storage",
    "Scenario": ".channels._scenario",
    "paper_channel": ".channels._paper",
    "load_channels": ".channels._load",
    "Features": ".learning.networks._features",
    "BeamNetwork": ".learning.networks._beam_network",
    "MLPNetwork": ".learning.networks._mlp",
    "Predictor": ".learning.networks._predictor",
    "LabelledDataset": ".learning.data._dataset",
    "generate_dataset": ".learning.data._generate",
    "Recipe": ".learning.training._recipe",
    "ChannelDataModule": ".learning.training._data_module",
    "PredictorModule": ".learning.training._module",
    "train": ".learning.training._train",
    "solve": ".api._solve",
    "SolverLayer": ".api._layers",
    "DownlinkLayer": ".api._layers",
    "UplinkLayer": ".api._layers",
    "Comparison": ".evaluation._comparison",
    "Report": ".evaluation._report",
    "compare": ".evaluation._compare",
    "score": ".api._score",
    "draw_true_channels": ".channels._estimation",
    "SteeringNetwork": ".learning.networks._steering_network",
    "plot_solution": ".plots._patterns",
    "save_figure": ".plots._figures",
    "method_style": ".plots._style",
}
__all__ = list(_HOMES)

if _typing.TYPE_CHECKING:
    from ._harvesters import LinearHarvester as LinearHarvester
    from ._harvesters import LogisticHarvester as LogisticHarvester
    from ._harvesters import PiecewiseHarvester as PiecewiseHarvester
    from ._names import METHODS as METHODS
    from ._physics import Verdict as Verdict
    from ._physics import verify as verify
    from ._solution import Solution as Solution
    from ._solution import Status as Status
    from ._system import System as System
    from .api._layers import DownlinkLayer as DownlinkLayer
    from .api._layers import SolverLayer as SolverLayer
    from .api._layers import UplinkLayer as UplinkLayer
    from .api._score import score as score
    from .api._solve import solve as solve
    from .channels._estimation import draw_true_channels as draw_true_channels
    from .channels._load import load_channels as load_channels
    from .channels._paper import paper_channel as paper_channel
    from .channels._scenario import Scenario as Scenario
    from .evaluation._compare import compare as compare
    from .evaluation._comparison import Comparison as Comparison
    from .evaluation._report import Report as Report
    from .files._storage import load_solution as load_solution
    from .files._storage import save_solution as save_solution
    from .learning.data._dataset import LabelledDataset as LabelledDataset
    from .learning.data._generate import generate_dataset as generate_dataset
    from .learning.networks._beam_network import BeamNetwork as BeamNetwork
    from .learning.networks._features import Features as Features
    from .learning.networks._mlp import MLPNetwork as MLPNetwork
    from .learning.networks._predictor import Predictor as Predictor
    from .learning.networks._steering_network import SteeringNetwork as SteeringNetwork
    from .learning.training._data_module import ChannelDataModule as ChannelDataModule
    from .learning.training._module import PredictorModule as PredictorModule
    from .learning.training._recipe import Recipe as Recipe
    from .learning.training._train import train as train
    from .plots._figures import save_figure as save_figure
    from .plots._patterns import plot_solution as plot_solution
    from .plots._style import method_style as method_style
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(_HOMES[name], __name__), name)

    def __dir__() -> list[str]:
        return sorted([*__all__, "__version__"])
