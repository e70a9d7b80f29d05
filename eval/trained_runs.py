"""Opens trained runs for `against_optimal.py`, and makes a test set in their own setting."""

import ast
import pkgutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

import wpcn_torch as wpcn

TRAINING_SCRIPTS = Path(__file__).resolve().parents[1] / "train"
PATH_KEYS = ("dataset", "file", "downlink_file")
SPREADS = ("noise_spread_db", "power_spread_db", "weight_spread_db")


@dataclass
class Setting:
    """The true channels to test on, and what a method may know of them and choose."""

    h: torch.Tensor
    g: torch.Tensor | None
    system: wpcn.System
    tau: torch.Tensor | None  # (B,) if the run fixed it
    channel_error: float | None
    observe: Any
    description: str

    def first(self, count):
        """The same with only the first samples."""
        cut = {name: getattr(self, name) for name in ("h", "g", "tau")}
        return replace(self, **{n: v[:count] for n, v in cut.items() if v is not None})


def find_runs(path):
    """By name, the weights to test and their run's recipe, which bare weights do not have."""
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    if path.is_file():
        # Weights lie in the run's folder, and checkpoints one level down.
        folder = path.parents[1] if path.parent.name == "checkpoints" else path.parent
        return {"predictor": (path, folder / "recipe.yaml")}
    folders = sorted(each.parent for each in path.rglob("checkpoints") if each.is_dir())
    folders = [folder for folder in folders if (folder / "recipe.yaml").is_file()]
    if not folders and (path / "predictor.safetensors").is_file():
        folders = [path]
    if not folders:
        raise ValueError(f"{path} holds no run of `wpcn train` or wpcn.train")
    if path in folders or len(folders) == 1:
        return {"predictor": (folders[0], folders[0] / "recipe.yaml")}
    return {f"run {each.relative_to(path)}": (each, each / "recipe.yaml") for each in folders}


def script_of(run):
    """The script of train/ that wrote this folder, which it named after itself."""
    names = {part.rpartition("-")[0] for part in run.parts}
    return next((path for path in TRAINING_SCRIPTS.glob("*.py") if path.stem in names), None)


def defined_in(script, name):
    """Run `script` as far as its definition of `name`, which comes before its training."""
    names = {"__name__": script.stem}
    for statement in ast.parse(script.read_text("utf-8")).body:
        exec(compile(ast.Module([statement], []), script, "exec"), names)
        if name in names:
            return names[name]
    raise ValueError(f"{script} does not define {name}")


def resolve(import_path, script):
    """The class or the function that a recipe names."""
    module, _, name = import_path.rpartition(".")
    if script is not None and module in ("__main__", script.stem):
        return defined_in(script, name)
    if module == "__main__":
        raise ValueError(f"{name} was defined in the training script; name that with --script")
    sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(import_path)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import {import_path} ({error}); try --script") from error


def locate(stored, run, base):
    """Find a path of a recipe. It is relative to the folder that training was started in.

    That is usually above the run, so those folders are tried before the working one.
    """
    stored = Path(stored).expanduser()
    candidates = [folder / stored for folder in ([base] if base else [*run.parents, Path.cwd()])]
    candidates.append(run.parent / stored.name)  # the run and its data were moved together
    if found := next((path for path in candidates if path.exists()), None):
        return str(found)
    raise ValueError(
        f"the run was trained on {stored}, which is not found; give the folder that this path "
        "is relative to as --data"
    )


def channels_of(recipe, source, args):
    """h, g, the system, and where they come from in words. Training never saw these channels."""
    scenario, system = source.scenario, source.system.over(recipe.system.over(wpcn.System()))
    if source.dataset is not None:
        dataset = wpcn.LabelledDataset(source.dataset)
        scenario, system = dataset.scenario, dataset.system
    if scenario is not None:
        h, g = scenario.draw(args.samples, torch.Generator().manual_seed(args.seed))
        return h, g, system, f"{len(h)} fresh draws of {scenario}"
    plain = source.model_copy(update=dict.fromkeys((*SPREADS, "tau", "channel_error")))
    only = wpcn.Recipe(system=recipe.system, validation_samples=args.samples)
    data = wpcn.ChannelDataModule(only.model_copy(update={"sources": (plain,)}))
    data.setup("test")
    (batch,) = data.test_dataloader()
    origin = f"{len(batch['h'])} channels of the test split of {source.dataset or source.file}"
    return batch["h"], batch.get("g"), system, origin


def ends_of(span):
    return span if isinstance(span, tuple) else (span, span)


def setting_of(recipe, run, script, args):
    """The test set for one source of `recipe`, whose run is in the folder `run`."""
    if not 0 <= args.source < len(recipe.sources):
        raise ValueError(f"--source must lie from 0 to {len(recipe.sources) - 1} for this run")
    source = recipe.sources[args.source]
    stored = {key: getattr(source, key) for key in PATH_KEYS if getattr(source, key)}
    source = source.model_copy(update={k: locate(v, run, args.data) for k, v in stored.items()})
    h, g, system, origin = channels_of(recipe, source, args)
    said = [f"Tested on {origin}, under {system}."]
    if len(recipe.sources) > 1:
        said.append(f"That is source {args.source} of the run's 0 to {len(recipe.sources) - 1}.")
    if any(getattr(source, key) for key in SPREADS):
        said.append("Training varied the system around those values.")
    tau = error = None
    if source.tau is not None:
        low, high = ends_of(source.tau)
        tau = torch.linspace(low, high, len(h), dtype=torch.float64)
        tau = tau[torch.randperm(len(h), generator=torch.Generator().manual_seed(args.seed))]
        said.append(f"τ is fixed at {low:g}" + f" to {high:g}" * (high > low) + ".")
    if span := recipe.channel_error if source.channel_error is None else source.channel_error:
        low, high = ends_of(span)
        error = low if low == high else ((low**0.5 + high**0.5) / 2) ** 2
        which = ", the middle of its range" * (high > low)
        said.append(f"The channel error is {error:.3g}{which}.")
    observe = recipe.observe and resolve(recipe.observe, script)
    return Setting(h, g, system, tau, error, observe, " ".join(said))


def load_runs(args):
    """The predictors by name, and the `Setting` that they were all trained for."""
    runs = find_runs(args.run.resolve())
    script = args.script or script_of(args.run.resolve())
    predictors, recipes = {}, []
    for name, (weights, recipe_file) in runs.items():
        recipes.append(wpcn.Recipe.load(recipe_file if recipe_file.is_file() else None))
        # Only a script or a class that was asked for is run, never one that weights name.
        own = args.network or (script and "." in recipes[-1].network and recipes[-1].network)
        predictors[name] = wpcn.Predictor.load(weights, resolve(own, script) if own else None)
    settings = [(one.sources, one.system, one.channel_error, one.observe) for one in recipes]
    if any(setting != settings[0] for setting in settings):
        folders = ", ".join(str(weights) for weights, _ in runs.values())
        raise ValueError(f"these runs were trained in different settings, so name one: {folders}")
    test = setting_of(recipes[0], recipe_file.parent, script, args)
    if not recipe_file.is_file():
        test.description += " The weights have no recipe beside them, so these are the defaults."
    return predictors, test
