"""Check that docsim resolves from wheels alone on each platform, and beside common packages."""

import os
import subprocess
import sys
from itertools import product

PLATFORMS = [
    "x86_64-manylinux_2_28",
    "aarch64-manylinux_2_28",
    "aarch64-apple-darwin",
    "x86_64-pc-windows-msvc",
]
PYTHONS = ["3.11", "3.12", "3.13", "3.14"]
EXTRAS = ["distributed", "documents", "encoders", "notebook"]
NEIGHBOURS = ["transformers==4.*", "datasets==4.0.*", "datasets==4.*", "numpy==2.0.*"]


def resolve(platform, python, extras=(), beside=""):
    """The names of the packages that would be installed."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "-", "--quiet"]
    command += ["--python-platform", platform, "--python-version", python, "--only-binary", ":all:"]
    command += ["--no-header", "--no-annotate", *(f"--extra={extra}" for extra in extras)]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = subprocess.run(command, input=beside, env=environment, text=True, capture_output=True)
    if done.returncode:
        sys.exit(f"{platform}, Python {python} {beside} does not resolve:\n{done.stderr}")
    return {line.partition("==")[0] for line in done.stdout.splitlines()}


for platform, python in product(PLATFORMS, PYTHONS):
    expected = {"gensim", "wordllama"} if python == "3.14" else set()
    expected |= {"wordllama", "opentsne"} if platform.startswith("aarch64-manylinux") else set()
    lacking = {"gensim", "isal", "opentsne", "wordllama"} - resolve(platform, python)
    assert lacking == expected, f"{platform}, Python {python} goes without {lacking}"
    resolve(platform, python, EXTRAS)
    print(
        f"{platform}, Python {python}: resolves", *(f"without {name}" for name in sorted(lacking))
    )

for neighbour in NEIGHBOURS:
    resolve(PLATFORMS[0], PYTHONS[0], EXTRAS, neighbour)
    print(f"Beside {neighbour}: resolves")
