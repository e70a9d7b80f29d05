"""What TensorBoard shows beyond Lightning's scalars."""

import math
from collections.abc import Mapping
from typing import Any

from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from ..model._system import DEFAULT_SYSTEM
from ..plots._figures import THIN, as_card, column_figure, finish
from ..plots._patterns import beam_pattern_figure
from ..plots._style import ON_TRUTH, method_style
from ..recipes._recipe import Recipe
from ..recipes._settings import as_stored
from ..support._statistics import share_statistics
from ._data_module import ON_ESTIMATE, REFERENCES

# What the access point knows. A method's shares are in the results under "<that>/<its name>".
EXACT, UNCERTAIN = "exact_channels", "estimated_channels"
# TensorBoard sorts its sections by name, and opens the first two.
_OVERVIEW, _GAP, _UNDER_ERROR = "0_overview", "1_gap_to_", "2_share_under_channel_error/mean"
_LEAST_GAP = 1e-7

Results = dict[str, Tensor]


class CurvesLogger(TensorBoardLogger):
    """Leaves the test's figures to the table of `log_test`: a chart of one point looks empty."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        curves = {name: value for name, value in metrics.items() if not name.startswith("test/")}
        super().log_metrics(curves, step)


def _gap_tag(local: str | None, figure: str = "mean") -> str:
    return f"{_GAP}{local or 'optimum'}/log10_{figure}"


def _shares_by_method(results: Results, csi: str) -> dict[str, Tensor]:
    """The predictor's shares and each baseline's. ZF may apply to only some of the sources."""
    names = [name for name in ("predictor", *REFERENCES) if f"{csi}/{name}" in results]
    return {name: results[f"{csi}/{name}"] for name in names}


def _label(name: str, shares: dict[str, Tensor]) -> str:
    return name + " (some sources)" * (len(shares[name]) < len(shares["predictor"]))


def _overview_figure(
    curve: dict[int, float], shares: dict[str, Tensor], csi: str, local: str | None
) -> Figure:
    figure, (panel,) = column_figure("")
    reference = local or "optimal"
    levels = {reference + ON_TRUTH * (csi == UNCERTAIN): 1.0}
    levels |= {name: float(each.mean()) for name, each in shares.items() if name != "predictor"}
    steps = sorted(curve)
    label = f"predictor:\n{curve[steps[-1]]:.1%}"
    style: dict[str, Any] = method_style("learned") | THIN
    style |= {"linestyle": "-", "zorder": 3}
    panel.plot(steps, [100 * curve[step] for step in steps], label=label, **style)
    for name, level in levels.items():
        style = method_style(reference if name == ON_ESTIMATE else name) | THIN | {"marker": ""}
        label = f"{_label(name, shares)}:\n{level:.1%}" if name in shares else local or "optimum"
        panel.axhline(100 * level, label=label, **style)
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.set(xlabel="Step", ylabel=f"Mean % of {local or 'the optimum'}")
    return as_card(finish(figure))


class Overview:
    """The first chart: the predictor's learning curve, with the optimum and the baselines.

    It is an image, since a chart of scalars would need a run of its own for every line.
    """

    def __init__(self) -> None:
        self._curves: dict[str, dict[int, float]] = {}

    def _read_earlier_points(self, logger: TensorBoardLogger, local: str | None) -> None:
        """A resumed run carries on the curves that are in its logs."""
        logger.experiment.flush()
        logs = EventAccumulator(logger.log_dir).Reload()

        def points(tag: str) -> dict[int, float]:
            events = logs.Scalars(tag) if tag in logs.Tags()["scalars"] else []
            return {event.step: event.value for event in events}

        self._curves[EXACT] = {step: 1 - 10**gap for step, gap in points(_gap_tag(local)).items()}
        self._curves[UNCERTAIN] = points(_UNDER_ERROR)

    def log(
        self, logger: TensorBoardLogger, results: Results, step: int, local: str | None
    ) -> None:
        """Add this validation's point, and draw the chart again."""
        if not self._curves:
            self._read_earlier_points(logger, local)
        for csi in (EXACT, UNCERTAIN):
            if shares := _shares_by_method(results, csi):
                earlier = {at: share for at, share in self._curves[csi].items() if at < step}
                self._curves[csi] = earlier | {step: float(shares["predictor"].mean())}
                figure = _overview_figure(self._curves[csi], shares, csi, local)
                logger.experiment.add_figure(f"{_OVERVIEW}/{csi}", figure, step, close=False)


def log_gap(logger: TensorBoardLogger, results: Results, step: int, local: str | None) -> None:
    """Log the learning curves, without the ZF lines that would flatten them.

    `local` names the method that the shares are of, where that finds no optimum.
    """
    writer = logger.experiment
    shares = share_statistics(results.get(f"{EXACT}/predictor", results["share"]))
    for name, figure in (("share_mean", "mean"), ("share_p1", "percentile_99")):
        gap = max(1 - shares[name], _LEAST_GAP)
        writer.add_scalar(_gap_tag(local, figure), math.log10(gap), step)
    if f"{UNCERTAIN}/predictor" in results:
        writer.add_scalar(_UNDER_ERROR, results[f"{UNCERTAIN}/predictor"].mean(), step)


def log_validation(
    logger: TensorBoardLogger, results: Results, step: int, local: str | None
) -> None:
    """Add the gap's histogram and the beam patterns."""
    writer = logger.experiment
    gap = (1 - results["share"]).clamp(min=_LEAST_GAP)
    writer.add_histogram(f"val/log10_gap_to_{local or 'optimum'}", gap.log10(), step)
    if len(results["optimal_beams"]):
        curves = {
            local or "optimal": (results["optimal_beams"][0], method_style(local or "optimal")),
            "predicted": (results["predicted_beams"][0], method_style("learned")),
        }
        figure = beam_pattern_figure(curves, results["angles"][0] if "angles" in results else None)
        writer.add_figure("val/beam_patterns", as_card(figure), step, close=False)


def log_test(
    logger: TensorBoardLogger, results: Results, metrics: dict[str, float], step: int
) -> None:
    """Add a table of the shares of the predictor and of each baseline on the test channels."""
    rows = ["Channels | Method | Samples | Mean | 5th pct | 1st pct | Worst", "-|-" + "|-:" * 5]
    for csi in (EXACT, UNCERTAIN):
        for name, shares in _shares_by_method(results, csi).items():
            figures = [f"{value:.2%}" for value in share_statistics(shares).values()]
            rows.append(" | ".join([csi.partition("_")[0], name, str(len(shares)), *figures]))
    rest = f"The loss is {metrics['loss']:.4g}, and τ is off by {metrics['tau_error']:.4f}."
    logger.experiment.add_text("test/table", "\n".join([*rows, "", rest]), step)


def log_start(logger: Logger, results: Results, step: int) -> None:
    """The untrained network's shares, as the first point of each curve."""
    shares = share_statistics(results["share"])
    logger.log_metrics({f"val/{name}": value for name, value in shares.items()}, step)


def _columns(node: Any, path: str = "") -> dict[str, Any]:
    """Nested settings under flat names, such as sources/0/scenario/antennas."""
    if isinstance(node, list) and node and isinstance(node[0], dict):
        node = dict(enumerate(node))
    if not isinstance(node, dict):
        return {path: node if isinstance(node, int | float | str) else str(node)}
    parts = (_columns(value, f"{path}/{key}".lstrip("/")) for key, value in node.items())
    return {name: value for part in parts for name, value in part.items()}


def log_recipe(logger: Logger, recipe: Recipe) -> None:
    """The hyperparameters, with the defaults of the system spelt out."""
    settings = as_stored(recipe) | {"system": recipe.system.over(DEFAULT_SYSTEM).to_dict()}
    columns = _columns({key: value for key, value in settings.items() if key != "version"})
    if not isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(columns)
        return
    logger.hparams.update(columns)
    # Without a list of columns, TensorBoard shows those of all runs, and not just the first's.
    _, start, end = hparams(columns, {})
    for summary in (start, end):
        logger.experiment.file_writer.add_summary(summary)
    logger.experiment.add_text("recipe", "    " + recipe.to_yaml().replace("\n", "\n    "))
