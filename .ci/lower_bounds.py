"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["test"] + extras["numpyro"]:
    if bound := re.match(r"([\w.-]+)>=([\d.]+)", requirement):
        print("==".join(bound.groups()))
