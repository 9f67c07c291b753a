"""The released versions, from the git history."""

import subprocess
import sys
from pathlib import Path

from rig.processes import NDNWEAVE

COMMITS = {"0.1": "759b5c7", "0.2": "390000a"}
LATEST = "0.2"


def install(folder, version=LATEST):
    """Returns its `ndnweave` command. It shares this environment's dependencies."""
    source, target = folder / "source", folder / "installed"
    checkout = Path(__file__).parents[2]
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", checkout, source], check=True)
    subprocess.run(["git", "-C", source, "checkout", "--quiet", COMMITS[version]], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target]
    subprocess.run([*pip, source], check=True, capture_output=True)
    environment = ["env", f"PYTHONPATH={target}"]
    where = [sys.executable, "-P", "-c", "import ndnweave; print(ndnweave.__file__)"]
    assert str(target) in subprocess.check_output(environment + where, text=True)
    return environment + NDNWEAVE
