"""Runs the scripts of docs/examples and train at another size, for the tests and the benchmarks."""

import ast
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
EXAMPLES = {path.stem: path for path in (ROOT / "docs" / "examples").rglob("*.py")}
LESSONS = {path.stem: path for path in (ROOT / "train").glob("*.py")}


def run_example(name, until=None, **constants):
    """What the script defines, with `constants` in place of its own, and no window.

    `shown` has the figures that it would show. It stops before the first statement that contains
    the text `until`.
    """
    path, names = (EXAMPLES | LESSONS)[name], {"__name__": name}
    plt.switch_backend("agg")
    plt.close("all")
    with plt.rc_context():
        for statement in ast.parse(path.read_text("utf-8")).body:
            if until is not None and until in ast.unparse(statement):
                break
            if ast.unparse(statement) == "plt.show()":
                names["shown"] = [plt.figure(number) for number in plt.get_fignums()]
            else:
                exec(compile(ast.Module([statement], []), path, "exec"), names)
            names |= {key: value for key, value in constants.items() if key in names}
    plt.close("all")
    if unknown := constants.keys() - names.keys():
        raise ValueError(f"{name} has no constant {sorted(unknown)}")
    return SimpleNamespace(**names)
