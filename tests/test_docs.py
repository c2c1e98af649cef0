"""The commands and the code in the README and the manual run, and give what the text says."""

import csv
import re
import shlex
from pathlib import Path

import gallery
import numpy as np
import pytest
from helpers import error_in, summary
from typeset import equation

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

ROOT = Path(__file__).parents[1]


def text_of(page):
    return (ROOT / page).read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def save_files(page):
    """Those that the page says to save."""
    for name, content in re.findall(r"Save [^`]+ as `([\w.]+)`.*?```\w+\n(.*?)```", text_of(page), re.DOTALL):
        Path(name).write_text(content)


def run(block):
    for line in block.splitlines():
        assert main(shlex.split(line.removeprefix("rkpinn "))) == 0


def test_the_readme_from_a_config():
    save_files("README.md")
    run(*blocks("README.md", "sh"))
    y = np.linspace(-2, 2, 4001)  # Cole and Hopf's integral, at x = 0.25 and t = 0.5
    weights = np.exp(-np.cos(np.pi * (0.25 - y)) / (0.02 * np.pi) - y**2 / 0.02)
    right = -np.average(np.sin(np.pi * (0.25 - y)), weights=weights)
    values = np.genfromtxt("values.csv", delimiter=",", names=True)
    (found,) = values["u"][(values["t"] == 0.5) & np.isclose(values["x"], 0.25)]
    assert found == pytest.approx(right, abs=1e-5) and summary()["converged"]


def test_the_readme_from_python():
    exec(blocks("README.md", "python")[0], names := {})
    assert names["solution"](0.5, 1.0) == pytest.approx(0.3727, abs=5e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:DO NOT TRUST")
def test_the_page_for_researchers():
    names, found = {}, []
    names["print"] = found.append
    exec("".join(blocks("docs/research.md", "python")), names)
    own, trusted, pulled, tuned, trained, best = found
    assert own == pytest.approx(0.3727, abs=5e-3) and trusted and pulled == pytest.approx(5, abs=0.05)
    assert tuned == pytest.approx(0.3059, abs=1e-4) and trained == pytest.approx(0.5, abs=0.02) and best == 12
    assert error_in(names["polished"]) < error_in(names["rough"]) / 2 and error_in(names["balanced"]) < 1e-4


@pytest.mark.slow
def test_the_tutorial(capsys):
    save_files(page := "docs/tutorial.md")
    run("".join(blocks(page, "sh")))
    assert summary(0)["trusted"] and not summary(1)["trusted"] and summary(1)["loss"] < 1e-12
    assert summary(0, "test")["error"] < summary(0)["estimated_error"] < 1e-4
    heat = np.genfromtxt("lightning_logs/version_0/histories/heat.csv", delimiter=",", skip_header=1)[[0, -1], 1]
    assert all(f"{value:.6f}" in text_of(page) for value in (*heat, heat[1] / heat[0], np.exp(-0.6)))
    for name, truth in {"alpha": 1.4e-5, "h": 3e-3}.items():
        assert abs(summary(2)["unknowns"][name] - truth) < 2 * summary(2)["standard_errors"][name] < 0.05 * truth

    def words(text):
        return {" ".join(re.sub(r"\d[\d.e+-]*", "#", line).split()) for line in text.splitlines()}

    assert words("".join(blocks(page, "text"))) <= words("".join(capsys.readouterr()))


@pytest.mark.slow
def test_the_comparison_of_schemes():
    run(blocks("docs/schemes.md", "sh")[0])
    rows = csv.DictReader(Path("lightning_logs/compare_string_struck/comparison.csv").read_text().splitlines())
    gauss, radau = (float(row["drift/energy"]) for row in rows)
    assert radau > 5 * gauss


def test_the_gallery_has_every_example_as_it_is_now():
    assert text_of("docs/gallery.md") == gallery.page(), "run: python docs/tools/gallery.py NAME"
    assert {path.stem for path in ROOT.glob("docs/gallery/*.png")} == set(gallery.EXAMPLES)


def test_an_equation_keeps_its_brackets():
    expected = r"u_{t} - \left(a - b\right) &= -\nu\,\nabla\cdot \left({\left(u\,v\right)}^{2}\,\nabla u\right)"
    assert equation("u_t - (a - b) = -nu*div((u*v)^2*grad(u))") == expected


def test_the_api_page_has_every_public_name():
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)(?:\(\))?$", text_of("docs/api.md"), re.MULTILINE)) == rk.__all__


def test_the_links_from_outside_the_site_lead_somewhere():
    for page in ("README.md", "CONTRIBUTING.md"):
        for path, anchor in re.findall(r"]\(([^)#:]*)#?([^):]*)\)", text_of(page)):
            target = ROOT / (path or page)
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
            assert target.is_file() and anchor in [heading.lower().replace(" ", "-") for heading in headings]
