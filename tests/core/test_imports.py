import subprocess
import sys

import pytest

ROLES = {"router", "server", "client", "controller", "testbed"}


@pytest.mark.parametrize("role", ["router", "server", "client", "controller"])
def test_a_role_loads_no_other_role_and_nothing_heavy(role):
    program = f"import sys, ndnweave.cli, ndnweave.{role}.command; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert f"ndnweave.{role}" in loaded
    assert not loaded & {f"ndnweave.{other}" for other in ROLES - {role}}
    if role != "controller":
        assert not loaded & {"scipy", "networkx", "galois", "highspy"}
