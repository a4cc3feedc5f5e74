"""Print constraints that hold each package that users install at its lower bound.

Where a bound has no wheel for a later Python than our oldest, the first release with one stands in.
"""

import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

USERS_EXTRAS = ("distributed", "documents", "encoders", "notebook", "warc")


def lower_bound(requirement: Requirement) -> str:
    (floor,) = (each.version for each in requirement.specifier if each.operator in (">=", "=="))
    return f"{requirement.name}=={floor}"


def oldest_wheels(requirements: list[Requirement]) -> list[str]:
    command = [sys.executable, "-m", "uv", "pip", "compile", "-", "--quiet", "--no-annotate"]
    command += ["--python", sys.executable, "--resolution=lowest-direct", "--only-binary=:all:"]
    pins = subprocess.check_output(command, input="\n".join(map(str, requirements)), text=True)
    names = {canonicalize_name(requirement.name) for requirement in requirements}
    return [pin for pin in pins.splitlines() if pin.partition("==")[0] in names]


project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = (line for extra in USERS_EXTRAS for line in project["optional-dependencies"][extra])
listed = map(Requirement, [*project["dependencies"], *extras])
wanted = [requirement for requirement in listed if requirement.name != project["name"]]
is_oldest = project["requires-python"] == ">={}.{}".format(*sys.version_info)
print(*(map(lower_bound, wanted) if is_oldest else oldest_wheels(wanted)), sep="\n")
