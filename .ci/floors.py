"""Print constraints that hold each package that users install at its lower bound."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

USERS_EXTRAS = ("distributed", "documents", "encoders", "notebook", "warc")

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = (line for extra in USERS_EXTRAS for line in project["optional-dependencies"][extra])
for requirement in map(Requirement, [*project["dependencies"], *extras]):
    if requirement.name != project["name"]:
        (floor,) = (each.version for each in requirement.specifier if each.operator in (">=", "=="))
        print(f"{requirement.name}=={floor}")
