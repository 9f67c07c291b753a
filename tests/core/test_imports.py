import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import ndnweave

ROLES = {"router", "server", "client", "controller", "testbed"}


@pytest.mark.parametrize("role", ["router", "server", "client", "controller"])
def test_a_role_loads_no_other_role_and_nothing_heavy(role):
    program = f"import sys, ndnweave.cli, ndnweave.{role}.command; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert f"ndnweave.{role}" in loaded
    assert not loaded & {f"ndnweave.{other}" for other in ROLES - {role}}
    if role != "controller":
        assert not loaded & {"scipy", "networkx", "galois", "highspy"}


def test_no_imports_form_a_cycle():
    """Those for type checkers count too. The package's own lazy names are left out."""
    root = Path(ndnweave.__path__[0])
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    graph = nx.DiGraph(
        (module, imported)
        for module, path in files.items()
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for imported in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        if imported in files and imported != "ndnweave"
    )
    assert graph.has_edge("ndnweave.router.node", "ndnweave.router.forwarder")
    assert list(nx.simple_cycles(graph)) == []
