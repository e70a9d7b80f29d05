"""What TensorBoard shows beyond Lightning's scalars."""

import math
from pathlib import Path
from typing import Any

from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ..files._settings import as_stored
from ..model._system import DEFAULT_SYSTEM
from ..plots._patterns import beam_pattern_figure
from ..plots._style import method_style
from ..sources._recipe import Recipe
from ..support._shares import share_statistics
from ._data_module import ON_ESTIMATE, REFERENCES

# TensorBoard sorts its sections by name, and opens the first two.
_GAP, _UNCERTAIN = "1_gap_to_", "2_share_under_channel_error"
_LEAST_GAP = 1e-7
_CARD_DPI = 100  # TensorBoard shrinks a larger image by dropping pixels, and strokes with them


def _reference(logger: TensorBoardLogger, name: str, step: int) -> SummaryWriter:
    """A run beside the predictor's; with the same tags it is drawn in the same charts."""
    return SummaryWriter(str(Path(logger.log_dir).parent / name), filename_suffix=f".{step}")


def log_gap(
    logger: TensorBoardLogger, results: dict[str, Tensor], step: int, local: str | None
) -> None:
    """The learning curves, free of the ZF lines that would flatten them.

    `local` names the method that the shares are of, where that finds no optimum.
    """
    writer, section = logger.experiment, _GAP + (local or "optimum")
    shares = share_statistics(results.get("exact_share", results["share"]))
    for name, tag in (("share_mean", "log10_mean"), ("share_p1", "log10_percentile_99")):
        writer.add_scalar(f"{section}/{tag}", math.log10(max(1 - shares[name], _LEAST_GAP)), step)
    if "uncertain_share" in results:
        writer.add_scalar(f"{_UNCERTAIN}/mean", results["uncertain_share"].mean(), step)
        with _reference(logger, ON_ESTIMATE, step) as reference:
            reference.add_scalar(f"{_UNCERTAIN}/mean", results[ON_ESTIMATE].mean(), step)


def log_validation(
    logger: TensorBoardLogger, results: dict[str, Tensor], step: int, local: str | None
) -> None:
    """Add the gap's histogram, the beam patterns and the references."""
    writer = logger.experiment
    gap = (1 - results["share"]).clamp(min=_LEAST_GAP)
    writer.add_histogram(f"val/log10_gap_to_{local or 'optimum'}", gap.log10(), step)
    if len(results["optimal_beams"]):
        curves = {
            local or "optimal": (results["optimal_beams"][0], method_style(local or "optimal")),
            "predicted": (results["predicted_beams"][0], method_style("learned")),
        }
        figure = beam_pattern_figure(curves, results["angles"][0] if "angles" in results else None)
        figure.set_dpi(_CARD_DPI)
        writer.add_figure("val/beam_patterns", figure, step, close=False)
    for method in results.keys() & set(REFERENCES):
        with _reference(logger, method, step) as reference:
            for name, value in share_statistics(results[method]).items():
                reference.add_scalar(f"val/{name}", value, step)


def log_start(logger: Logger, results: dict[str, Tensor], step: int) -> None:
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
