"""What `wpcn eval` does: which channels, which methods, and what to sweep."""

import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from ..api._solve import reference_for
from ..channels._observation import Links, as_observe
from ..channels._scenario import Scenario, seeded_generator, user_angles
from ..model._fields import SYSTEM_FIELDS
from ..model._system import DEFAULT_SYSTEM, System
from ..networks._predictor import Predictor
from ..networks._weights import network_class, read_weights
from ..recipes._recipe import RECIPE_FILE, Recipe
from ..recipes._settings import NO_CHANGE, Settings, SystemSettings, as_stored
from ..recipes._source import VARIED_KEYS, ImportPath, Source, as_error
from ..recipes._supply import gather, read_file
from ..storage._dataset import LabelledDataset
from ..support._io import as_path, refuse_used_folder, write_text
from ._compare import DEFAULT_METHODS, compare
from ._comparison import Comparison
from ._point_files import Manifest
from ._points import AXES, Value, in_order
from ._sweep import Sweep
from ._sweep_export import summary

_DRAWS = 2000
_OF_THE_SCENARIO = ("antennas", "users", "distance")


@dataclass
class _Point:
    """What one comparison is made for."""

    scenario: Scenario
    system: System
    channel_error: float | None
    place: float | str = 0.0  # on the axis of a sweep

    def reference(self, stored: Links | None) -> str:
        """Name the method whose rate counts as the optimum here."""
        emitters = self.scenario.beacon_antennas or self.scenario.antennas
        if stored is not None:
            emitters = (stored[0] if stored[1] is None else stored[1]).shape[1]
        return reference_for(self.system, emitters)


class Axis(Settings):
    """One comparison for each of the `values`."""

    parameter: Literal[
        "antennas",
        "users",
        "power",
        "distance",
        "channel_error",
        "peak_power",
        "beacons",
        "transmitter",
    ]
    values: tuple[int | float | str, ...] = Field(min_length=1)

    def _at(self, value: Any, point: _Point) -> _Point:
        if field := SYSTEM_FIELDS.get(self.parameter):
            system = replace(point.system, **{self.parameter: value})
            place = getattr(system, self.parameter)
            place = 10 * math.log10(place) + 30 if field.unit == "W" else place
            return replace(point, system=system, place=place)
        if self.parameter == "channel_error":
            if not (error := as_error(value)):
                raise ValueError(
                    "a sweep of channel_error is in decibels; for no error use a value like -40dB"
                )
            return replace(point, channel_error=error, place=10 * math.log10(error))
        key = "distances" if self.parameter == "distance" else self.parameter
        return replace(
            point,
            scenario=replace(point.scenario, **{key: value}),
            place=float(value) if key == "distances" else value,
        )

    def points(self, base: _Point) -> dict[Value, _Point]:
        """Return what to compare at each place on the axis."""
        found = (self._at(value, base) for value in self.values)
        return {_rounded(point.place): point for point in found}


class Evaluation(NamedTuple):
    """The results of an evaluation recipe."""

    comparisons: dict[str, Comparison]  # by their folders' names, or under "" if there is no sweep
    summary: dict[str, Any]  # what `results.json` holds


def _rounded(place: float | str) -> float | str:
    return place if isinstance(place, str) else round(place, 10)


def _sizes_of_run(path: Path) -> list[list[int]]:
    """The (M, K) that the weights at `path` were trained on, as far as that is known."""
    if sizes := read_weights(path)[0].get("sizes"):
        return sizes
    # The first release recorded them only in the run's recipe.
    for folder in (path, *path.parents[:2]):
        if (folder / RECIPE_FILE).is_file() and (folder / "checkpoints").is_dir():
            scenarios = [source.scenario for source in Recipe.load(folder / RECIPE_FILE).sources]
            return [[s.antennas, s.users] for s in scenarios if s] if all(scenarios) else []
    return []


class EvaluationRecipe(Settings):
    """An evaluation recipe; docs/comparing.md explains each key."""

    version: Literal[1, 2, 3, 4, 6, 7] = 1
    seed: int = Field(default=0, ge=0)
    samples: int | None = Field(default=None, ge=1)
    source: Source = Source(scenario=Scenario())
    split: Literal["train", "validation", "test"] | None = None
    system: SystemSettings = NO_CHANGE
    channel_error: Annotated[float, BeforeValidator(as_error)] | None = None
    given: Literal["estimate", "truth"] | None = None
    observe: ImportPath | None = None
    keep_uplink: bool | None = None
    timed: bool | None = None
    methods: tuple[str, ...] = DEFAULT_METHODS
    checkpoints: dict[str, str] = Field(default_factory=dict)
    network: str | None = None
    sweep: Axis | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        drawn = self.source.scenario is not None
        if self.split and drawn:
            raise ValueError(
                "split applies to a data set or a file; drawn channels are always fresh"
            )
        if self.sweep and self.sweep.parameter in _OF_THE_SCENARIO and not drawn:
            raise ValueError(
                f"a sweep of {self.sweep.parameter} needs a scenario, not stored channels"
            )
        for key in (*VARIED_KEYS, "samples_per_batch", "channel_error"):
            if getattr(self.source, key):
                raise ValueError(f"a source's {key} applies only to training")
        if (
            self.channel_error is not None
            and self.sweep
            and self.sweep.parameter == "channel_error"
        ):
            raise ValueError("give channel_error or sweep it, not both")
        if self.observe and self.given == "estimate":
            raise ValueError("under observe the channels are the truth; leave out given")
        return self

    def _stored(self) -> tuple[Links | None, System]:
        """The channels, unless they are to be drawn, and the system to solve them for."""
        source, base = self.source, DEFAULT_SYSTEM
        if source.scenario is not None:
            return None, source.system.over(self.system.over(base))
        if source.dataset is not None:
            dataset = LabelledDataset(source.dataset)
            links = gather(dataset.shard, len(dataset.shard_sizes), self.split, self.samples)
            base = dataset.system
        else:
            links = gather(lambda _: read_file(source), 1, self.split, self.samples)
        return (links["h"], links.get("g")), source.system.over(self.system.over(base))

    def _compare(
        self,
        point: _Point,
        stored: Links | None,
        methods: list[str],
        predictors: dict[str, Predictor],
        progress: bool,
    ) -> Comparison:
        count = self.samples or _DRAWS
        h, g = stored or point.scenario.draw(count, seeded_generator(self.seed, "evaluation"))
        for name, path in self.checkpoints.items():
            if (sizes := _sizes_of_run(as_path(path))) and list(h.shape[1:]) not in sizes:
                trained = ", ".join(f"{antennas}x{users}" for antennas, users in sizes)
                ours = f"these channels are {h.shape[1]}x{h.shape[2]}"
                print(f"note: {name} was trained on {trained}, and {ours}", file=sys.stderr)
        found = compare(
            h,
            g,
            point.system,
            methods,
            predictors,
            channel_error=point.channel_error,
            given=self.given or "estimate",
            observe=None if self.observe is None else as_observe(self.observe),
            keep_uplink=bool(self.keep_uplink),
            seed=self.seed,
            timed=self.timed is not False,
            progress=progress,
        )
        if stored:
            return found
        angles = user_angles(point.scenario, count, seeded_generator(self.seed, "evaluation"))
        return replace(found, _angles=angles[0])

    def _resumed(self, out: Path) -> Self:
        """Check that `out` holds the same sweep, and add the values that it was begun with."""
        if self.sweep is None:
            raise ValueError("only a sweep can be resumed; for one comparison, choose a new folder")
        if not (out / RECIPE_FILE).exists():
            return self
        stored = type(self).load(out / RECIPE_FILE)
        theirs, ours = as_stored(stored), as_stored(self)
        for settings in (theirs, ours):
            settings.update(version=None, sweep=(settings.get("sweep") or {}).get("parameter"))
        if different := [key for key in theirs | ours if theirs.get(key) != ours.get(key)]:
            raise ValueError(
                f"the sweep in {out} has other {', '.join(different)}, so it cannot be resumed"
            )
        assert stored.sweep is not None
        values = tuple(dict.fromkeys((*stored.sweep.values, *self.sweep.values)))
        return self.model_copy(update={"sweep": self.sweep.model_copy(update={"values": values})})

    def run(self, out: Path, progress: bool, resume: bool = False) -> Evaluation:
        """Compare, and save everything in `out`. A sweep stores each point as it ends."""
        recipe = self._resumed(out) if resume else self
        if recipe.sweep is None:
            refuse_used_folder(out)
        own = None if self.network is None else network_class(self.network)
        predictors = {name: Predictor.load(path, own) for name, path in self.checkpoints.items()}
        stored, system = self._stored()
        base = _Point(self.source.scenario or Scenario(), system, self.channel_error)
        points: dict[Value, _Point]
        points = {"": base} if recipe.sweep is None else recipe.sweep.points(base)
        if self.given != "truth" and len({point.channel_error for point in points.values()}) > 1:
            print(
                "note: the error is added to fixed estimates, so the true channels get stronger "
                "and rates can rise with it; --given truth holds them fixed",
                file=sys.stderr,
            )
        # A sweep may lead from an exact reference to a local one, and every point lists both.
        methods = [*(points[place].reference(stored) for place in in_order(points)), *self.methods]

        def compare_at(place: Any) -> Comparison:
            return self._compare(points[place], stored, methods, predictors, progress)

        def write_recipe() -> None:
            write_text(out / RECIPE_FILE, recipe.to_yaml(), overwrite=resume)

        if recipe.sweep is None:
            (found := compare_at("")).save(out)
            write_recipe()
            return Evaluation({"": found}, found.to_dict())
        label, unit = AXES[recipe.sweep.parameter]
        manifest = Manifest(label, in_order(points), False, recipe.sweep.parameter, unit)
        sweep = Sweep._run_in(
            out, manifest, compare_at, resume, progress=False, on_claim=write_recipe
        )
        names = manifest.subfolders()
        comparisons = {names[place]: found for place, found in sweep.comparisons.items()}
        return Evaluation(comparisons, summary(sweep.comparisons, names))
