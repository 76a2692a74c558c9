"""Print pip constraints that hold each dependency at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("files", "sklearn", "test")]
for requirement in [*project["dependencies"], *(each for extra in extras for each in extra)]:
    if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
        if bound[1] == "jax":
            print(f"jaxlib=={bound[2]}")
