"""Print the lowest version that pyproject.toml allows of each library that users install."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["plot"]:
    name, floor = re.match(r"([\w.-]+)>=([\w.]+)", requirement).groups()
    print(f"{name}=={floor}")
