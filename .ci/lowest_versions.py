"""Print pip constraints that pin each requirement in pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

EXTRAS = ["dask", "excel", "plots", "test-core"]

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    if bound := re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,[^;]*)?(;.*)?", requirement):
        print(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
    elif not requirement.startswith(f"{project['name']}["):
        raise SystemExit(f"{requirement!r} in pyproject.toml has no lower bound. Write name>=1.2.")
