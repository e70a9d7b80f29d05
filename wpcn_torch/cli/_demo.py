"""`wpcn demo`."""

import sys
from argparse import Namespace

from ..channels._scenario import Scenario
from ..evaluation._plan import Plan
from ..files._io import refuse_used_folder
from ..learning.data._generate import generate_dataset
from ..learning.data._source import Source
from ..learning.training._recipe import Recipe
from ._shared import fresh_folder, quiet_lightning, tensorboard_command

_LABELS, _STEPS, _FRESH = 50_000, 1000, 4096


def run(arguments: Namespace) -> None:
    """Generate, train and evaluate."""
    out = arguments.out or fresh_folder("demo")
    refuse_used_folder(out)
    print(f"1/3 Labelling {_LABELS:,} networks of 6 antennas and 4 users", file=sys.stderr)
    generate_dataset(out / "data", Scenario(), _LABELS, progress=True)

    print("2/3 Training a predictor", file=sys.stderr)
    from ..learning.training._train import train

    quiet_lightning()
    train(
        Recipe(steps=_STEPS, sources=(Source(dataset=str(out / "data")),)),
        out / "run",
        progress=True,
    )

    print("3/3 Comparing on fresh channels", file=sys.stderr)
    methods = ("zf-joint", "zf-separate", "zf-random")
    plan = Plan(samples=_FRESH, methods=methods, checkpoints={"demo predictor": str(out / "run")})
    print(plan.run(out / "eval", progress=True)[""])
    print(f"\nThe plots are in {out / 'eval'}; start with gap.png. For the training curves, run:")
    print(f"  {tensorboard_command(out)}")
