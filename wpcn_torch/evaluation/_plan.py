"""What `wpcn eval` does: which channels, which entrants, and what to sweep."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor

from .._system import DEFAULT_SYSTEM, System
from ..channels._scenario import Scenario, seeded_generator
from ..files._io import format_tag, refuse_used_folder, write_text
from ..files._settings import NO_CHANGE, Settings, SystemSettings
from ..learning.data._dataset import LabelledDataset
from ..learning.data._source import Source
from ..learning.data._sources import gather, read_file
from ..learning.networks._predictor import Predictor
from ..learning.networks._weights import network_class
from ._compare import DEFAULT_METHODS, compare
from ._comparison import Comparison

_DRAWS = 2000
_LABELS = {
    "antennas": "Antennas M",
    "users": "Users K",
    "power": "Transmit power (dBm)",
    "distance": "Distance of every user (m)",
}


class Sweep(Settings):
    """One comparison for each of the `values`."""

    parameter: Literal["antennas", "users", "power", "distance"]
    values: tuple[int | float | str, ...] = Field(min_length=1)

    def apply(
        self, value: Any, scenario: Scenario, system: System
    ) -> tuple[Scenario, System, float]:
        """The scenario and the system at `value`, and its place on the axis of the plot."""
        if self.parameter == "power":
            system = replace(system, power=value)
            return scenario, system, 10 * math.log10(system.power) + 30
        key = "distances" if self.parameter == "distance" else self.parameter
        return replace(scenario, **{key: value}), system, float(value)


class Plan(Settings):
    """An evaluation recipe; docs/benchmarks.md explains each key."""

    version: Literal[1] = 1
    seed: int = Field(default=0, ge=0)
    samples: int | None = Field(default=None, ge=1)
    source: Source = Source(scenario=Scenario())
    split: Literal["train", "validation", "test"] | None = None
    system: SystemSettings = NO_CHANGE
    methods: tuple[str, ...] = DEFAULT_METHODS
    checkpoints: dict[str, str] = Field(default_factory=dict)
    network: str | None = None
    sweep: Sweep | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        drawn = self.source.scenario is not None
        if self.split and drawn:
            raise ValueError(
                "split applies to a data set or a file; drawn channels are always fresh"
            )
        if self.sweep and self.sweep.parameter != "power" and not drawn:
            raise ValueError(
                f"a sweep of {self.sweep.parameter} needs a scenario, not stored channels"
            )
        if self.source.noise_spread_db:
            raise ValueError("noise_spread_db applies only to training")
        return self

    def _stored(self) -> tuple[tuple[Tensor, Tensor | None] | None, System]:
        """The channels, unless they are to be drawn, and the system to solve them for."""
        source, base = self.source, DEFAULT_SYSTEM
        if source.scenario is not None:
            return None, source.system.over(self.system.over(base))
        if source.dataset is not None:
            dataset = LabelledDataset(source.dataset)
            links, base = (
                gather(dataset.shard, len(dataset.shard_sizes), self.split, self.samples),
                dataset.system,
            )
        else:
            links = gather(lambda _: read_file(source), 1, self.split, self.samples)
        return (links["h"], links.get("g")), source.system.over(self.system.over(base))

    def run(self, out: Path | None, progress: bool) -> dict[str, Comparison]:
        """The comparisons, each under its swept value (or under "" if there is no sweep)."""
        if out is not None:
            refuse_used_folder(out)
        own = None if self.network is None else network_class(self.network)
        predictors = {name: Predictor.load(path, own) for name, path in self.checkpoints.items()}
        stored, system = self._stored()
        scenario = self.source.scenario or Scenario()
        points = {"": (scenario, system, 0.0)}
        if (sweep := self.sweep) is not None:
            settings = sorted(
                (sweep.apply(value, scenario, system) for value in sweep.values),
                key=lambda point: point[2],
            )
            points = {
                f"{sweep.parameter}_{point[2]:g}" + "dBm" * (sweep.parameter == "power"): point
                for point in settings
            }
        results = {}
        for name, (scenario, system, _) in points.items():
            h, g = stored or scenario.draw(
                self.samples or _DRAWS, seeded_generator(self.seed, "evaluation")
            )
            results[name] = compare(
                h, g, system, self.methods, predictors, seed=self.seed, progress=progress
            )
        if out is not None:
            self._save(out, results, [place for _, _, place in points.values()])
        return results

    def summary(self, results: dict[str, Comparison]) -> dict[str, Any]:
        """What `results.json` holds."""
        if self.sweep is None:
            return results[""].to_dict()
        return format_tag("sweep", 1) | {
            "comparisons": {name: found.to_dict() for name, found in results.items()}
        }

    def _save(self, out: Path, results: dict[str, Comparison], places: list[float]) -> None:
        from ._plots import save_figure, sweep_figure

        for name, comparison in results.items():
            comparison.save(out / name)
        write_text(out / "recipe.yaml", self.to_yaml())
        if self.sweep is not None:
            write_text(
                out / "results.json",
                json.dumps(self.summary(results), indent=2, allow_nan=False) + "\n",
            )
            save_figure(
                sweep_figure(
                    _LABELS[self.sweep.parameter],
                    places,
                    [found.reports for found in results.values()],
                    {
                        name: curve
                        for found in results.values()
                        for name, curve in found._curves.items()
                    },
                ),
                out / "sweep",
            )
