"""Solve the examples, draw each, and write docs/gallery.md.

python docs/tools/gallery.py [NAME ...]

With no names it takes every example, which needs about 25 minutes. A run that is in build/gallery/ already is drawn
without being solved again.
"""

import io
import re
import subprocess
import sys
from pathlib import Path

from PIL import Image
from typeset import equation

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.analysis.solution import shown
from rkpinn_lightning.cli.commands.examples import description, examples
from rkpinn_lightning.io.pictures import function_figure, solution_figure
from rkpinn_lightning.text_files import read_yaml

DOCS = Path(__file__).parents[1]
EXAMPLES = {name: path for name, path in examples().items() if not name.startswith("paper/")}
SECTIONS = (
    "One dimension",
    "Two dimensions",
    "Three dimensions and more",
    "Steady problems",
    "Ordinary differential equations",
    "Unknowns from measurements",
    "Families",
    "By a network",
)
INTRODUCTION = """\
# Gallery

<!-- Written by docs/tools/gallery.py. Change the configs or that script, and not this page. -->

`rkpinn fit --config NAME` solves an example, and `rkpinn examples NAME` copies it, with its data, to start from. Each
picture is one that the run draws, with the error where the exact solution is known. The
[benchmarks](benchmarks.md#accuracy) give errors and times. The examples `paper/heat`, `paper/heat_discontinuous` and
`paper/wave` are the [paper's own recipe](schemes.md#the-papers-own-recipe).
"""


def section(config: dict) -> str:
    """Where an example belongs, by its properties."""
    problem = config["problem"]
    tests = (
        "time" not in problem,
        "domain" not in problem,
        "unknowns" in problem,
        "vary" in problem,
        "model" in config,
    )
    if special := [title for title, holds in zip(SECTIONS[3:], tests, strict=True) if holds]:
        return special[-1]
    ((kind, shape),) = (item for item in problem["domain"].items() if item[0] != "holes")
    dim = {"cube": lambda: shape["dim"], "ball": lambda: len(shape["center"]), "box": lambda: len(shape)}
    return SECTIONS[min(dim.get(kind, lambda: 2)(), 3) - 1]


def entry(name: str) -> str:
    path = EXAMPLES[name]
    if isinstance(given := read_yaml(path)["problem"]["equations"], dict):
        rows = [rf"{equation(source)} \quad \text{{in the {region}}}" for region, source in given.items()]
    else:
        rows = list(map(equation, given))
    lines = " \\\\\n".join(rows)
    config = re.sub(r"\A(#.*\n)*", "", path.read_text("utf-8"))
    return (
        f"### {name}\n\n{description(path)}\n\n$$\n\\begin{{aligned}}\n{lines}\n\\end{{aligned}}\n$$\n\n"
        f"![The solution of {name}](gallery/{name}.png)\n\n```yaml\n{config}```\n"
    )


def page() -> str:
    """The text of gallery.md."""
    homes = {name: section(read_yaml(path)) for name, path in EXAMPLES.items()}
    members = {title: [name for name in EXAMPLES if homes[name] == title] for title in SECTIONS}
    index = [f"| {title} | {', '.join(f'[{n}](#{n})' for n in names)} |" for title, names in members.items()]
    parts = [INTRODUCTION, "\n".join(["| Kind | Examples |", "|---|---|", *index, ""])]
    for title, names in members.items():
        parts += [f"## {title}\n", *map(entry, names)]
    return "\n".join(parts)


def solved(name: str) -> rk.Solution:
    folder = DOCS.parent / "build/gallery" / name
    run = folder / "lightning_logs/version_0"
    if not (run / "summary.json").exists():
        options = ["--config", EXAMPLES[name], "--ckpt_path", "auto", "--trainer.default_root_dir", folder]
        subprocess.run([sys.executable, "-m", "rkpinn_lightning", "fit", *options], check=True)
    return rk.load(run / "checkpoints/last.ckpt", problem=rk.Problem.from_file(EXAMPLES[name]))


def draw(name: str) -> None:
    """Any unknown functions, or else the first field, side by side. Ordinary differential equations get all fields."""
    solution = shown(solved(name), {})
    problem, reference, images = solution.problem, Reference(solution.problem), []
    figures = [function_figure(solution, function) for function in problem.functions]
    fields = range(1 if problem.dim else len(problem.fields))
    for figure in figures or [solution_figure(solution, reference, field) for field in fields]:
        figure.savefig(stream := io.BytesIO(), format="png", dpi=80)
        images.append(Image.open(stream))
    whole = Image.new("RGB", (sum(image.width for image in images), images[0].height))
    for k, image in enumerate(images):
        whole.paste(image, (k * image.width, 0))
    whole.quantize(method=Image.Quantize.MAXCOVERAGE).save(
        DOCS / f"gallery/{name}.png", optimize=True
    )  # a third of the size


if __name__ == "__main__":
    for example in sys.argv[1:] or EXAMPLES:
        draw(example)
    (DOCS / "gallery.md").write_text(page(), "utf-8")
