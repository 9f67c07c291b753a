import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from rig.brokers import Broker
from rig.processes import Daemons

# Tests start hundreds of processes, which should not each compile the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `ndnweave` does; more would only spin

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests with real processes take longest, so they start first and spread over the workers.
    Each other file stays in one worker, which then sets up its fixtures once."""
    for item in items:
        if item.path.parent.name != "testbed" or "testbed" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    items.sort(key=lambda item: item.path.parent.name not in ("testbed", "deploy"))


def pytest_collection_finish():
    """As `ndnweave` does. Otherwise each collection of garbage scans all that was imported."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def _own_state(tmp_path_factory):
    """Mirrors remember their servers there."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def daemons(tmp_path):
    started = Daemons(tmp_path)
    yield started
    started.stop()


@pytest.fixture
def socket_path():
    """Short, as a Unix socket's path must be."""
    folder = tempfile.mkdtemp()
    yield Path(folder) / "face.sock"
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def field():
    """GF(256) from galois: arithmetic that shares nothing with ours."""
    import galois

    return galois.GF(2**8, irreducible_poly=0x11D)


@pytest.fixture(params=["embedded", pytest.param("mosquitto", marks=pytest.mark.exhaustive)])
def broker(request, daemons):
    return Broker(daemons, request.param)
