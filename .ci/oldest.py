"""Print a pip constraint for each direct dependency, which holds it at its stated lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [names for extra, names in project["optional-dependencies"].items() if extra != "dev"]
for names in (project["dependencies"], *extras):
    for requirement in names:
        if not requirement.startswith("tomoqml["):
            name, bound = re.fullmatch(r"([\w-]+)>=([\d.]+)(?:,!=.*)?", requirement).groups()
            print(f"{name}=={bound}")
