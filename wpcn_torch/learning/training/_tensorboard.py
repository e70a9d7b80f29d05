"""What TensorBoard shows beyond Lightning's scalars."""

from pathlib import Path

from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ...plots._patterns import beam_pattern_figure
from ...plots._style import method_style
from ._data_module import REFERENCES
from ._recipe import Recipe


def share_summary(share: Tensor) -> dict[str, float]:
    """The mean and the tail of the shares `(N,)` of the optimal rate."""
    summary = {"mean": share.mean(), "p1": share.quantile(0.01), "worst": share.min()}
    return {f"share_{name}": float(value) for name, value in summary.items()}


def log_validation(
    logger: TensorBoardLogger, recipe: Recipe, results: dict[str, Tensor], step: int
) -> None:
    """Add the gap's histogram, the beam patterns, the ZF curves and the hyperparameters."""
    writer = logger.experiment
    gap = (1 - results["share"]).clamp(min=1e-7)
    writer.add_histogram("val/log10_gap_to_optimum", gap.log10(), step)
    curves = {
        "optimal": (results["optimal_beams"], method_style("optimal")),
        "predicted": (results["predicted_beams"], method_style("learned")),
    }
    if len(results["optimal_beams"]):
        figure = beam_pattern_figure(curves)
        writer.add_figure("val/beam_patterns", figure, step, close=False)
    for method in results.keys() & set(REFERENCES):
        # A run of its own with the same tags is drawn in the same charts.
        with SummaryWriter(
            str(Path(logger.log_dir) / method), filename_suffix=f".{step}"
        ) as reference:
            for name, value in share_summary(results[method]).items():
                reference.add_scalar(f"val/{name}", value, step)
    if not logger.hparams:
        settings = recipe.model_dump(exclude={"sources", "version"}, exclude_none=True)
        best = {f"val/{name}": value for name, value in share_summary(results["share"]).items()}
        logger.log_hyperparams(settings | {"sources": len(recipe.sources)}, best, step)
        writer.add_text("recipe", "    " + recipe.to_yaml().replace("\n", "\n    "))
