"""The package is installed from its own folder. Its name on an index may be anyone's."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
OUR_NAME = r"rkpinn[-_]lightning"


def test_nothing_says_to_install_the_package_by_name():
    patterns = ("*.md", "Makefile", "docs/*.md", "docs/*.ipynb", "configs/*.sh", "src/**/*.py", "benchmarks/*.py")
    texts = {path.name: path.read_text("utf-8") for pattern in patterns for path in ROOT.glob(pattern)}
    installs = [(name, line) for name, text in texts.items() for line in re.findall(r"pip install[^`\n]*", text)]
    assert installs and not [(name, line) for name, line in installs if re.search(rf"[ '\"]{OUR_NAME}", line)]


def test_no_extra_requires_the_package_by_name_and_the_tests_get_what_export_needs():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert not [entry for entries in extras.values() for entry in entries if re.match(OUR_NAME, entry)]
    assert set(extras["dev"]) > set(extras["export"])
