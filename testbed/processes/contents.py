"""The files that a testbed's servers publish."""

import shutil
from dataclasses import replace
from pathlib import Path
from random import Random

from ndnweave.errors import Failure
from ndnweave.outputs import file_name
from ndnweave.scenario.model import Scenario

_BLOCK = 1 << 20
"""Bytes made at once, so that a large content is written in bounded memory."""


def with_files(scenario: Scenario, folder: Path) -> Scenario:
    """Give each content that has only a size a file of bytes seeded by its name."""
    paths = {c: folder.absolute() / file_name(c.name) for c in scenario.contents if c.file is None}
    if not paths:
        return scenario
    folder.mkdir(exist_ok=True)
    written = sum(path.stat().st_size for path in paths.values() if path.exists())
    needed = sum(content.size for content in paths) - written
    if needed > (free := shutil.disk_usage(folder).free):
        raise Failure(f"the contents need {needed:,} bytes in {folder}, and {free:,} are free")
    for content, path in paths.items():
        rng = Random(content.name)
        with path.open("wb") as file:
            for start in range(0, content.size, _BLOCK):
                file.write(rng.randbytes(min(_BLOCK, content.size - start)))
    contents = tuple(replace(c, file=c.file or paths[c]) for c in scenario.contents)
    return replace(scenario, contents=contents)
