"""`ndnweave site`."""

import asyncio
import logging
import os
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NoReturn

import click

from ndnweave import outputs
from ndnweave.daemon import lifecycle, logs, web
from ndnweave.deploy.files import make_folder
from ndnweave.deploy.supervisor.child import Child
from ndnweave.deploy.supervisor.pages import Pages
from ndnweave.deploy.supervisor.specs import Spec, specs_of
from ndnweave.errors import BadInput, Failure
from ndnweave.site import SiteFolder

_LOOK_SECONDS = 0.5
"""Between two looks at the folder. A change counts once two agree, since a copy takes a moment."""

log = logging.getLogger(__name__)


class _Supervisor:
    """Reconciles the running daemons with the folder."""

    def __init__(self, folder: SiteFolder) -> None:
        self._folder, self._children = folder, dict[str, Child]()
        self._pages, self._metrics = Pages(folder, self._children), AsyncExitStack()
        self._metrics_at: object = None

    async def run(self, specs: dict[str, Spec]) -> NoReturn:
        own = web.serving(f"unix://{self._folder.supervisor}", self._pages.private())
        async with own, self._metrics:
            try:
                await self._serve_metrics()
                await self._follow(specs)
            finally:
                for child in reversed(self._children.values()):
                    await child.stop()

    async def _follow(self, specs: dict[str, Spec]) -> NoReturn:
        seen, said = specs, ""
        while True:
            if specs == seen:
                await self._reconcile(specs)
            await asyncio.sleep(_LOOK_SECONDS)
            try:
                self._folder = self._pages.folder = SiteFolder(self._folder.path)
                seen, specs = specs, specs_of(self._folder)
                await self._serve_metrics()
                self._pages.error = ""
            except (BadInput, Failure) as error:
                self._pages.error = str(error)
            if self._pages.error not in ("", said):
                log.error("keeping the settings from before: %s", self._pages.error)
            said = self._pages.error

    async def _reconcile(self, specs: dict[str, Spec]) -> None:
        for name in self._children.keys() - specs.keys():
            log.info("the site no longer has the %s", name)
            await self._children.pop(name).stop()
        for name, spec in specs.items():
            if name in self._children:
                await self._children[name].follow(spec)
            else:
                self._children[name] = Child(name, spec, self._folder.path)

    async def _serve_metrics(self) -> None:
        if (address := self._folder.settings.get("metrics")) != self._metrics_at:
            await self._metrics.aclose()
            self._metrics_at = None
            if address:
                serving = web.serving(str(address), self._pages.public())
                await self._metrics.enter_async_context(serving)
            self._metrics_at = address


def _prepare(folder: SiteFolder) -> None:
    """A copy may have lost its modes."""
    for path in make_folder(folder.path / "secrets", 0o700).iterdir():
        if path.is_file() and not path.is_symlink() and path.stat().st_mode & 0o077:
            path.chmod(0o600)
    sockets, run = make_folder(folder.sockets, 0o755), folder.path / "run"
    if sockets.lstat().st_uid != os.geteuid():
        raise Failure(f"{sockets} belongs to another user")
    if sockets != run and not os.path.lexists(run):
        run.symlink_to(sockets)


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
def command(folder: Path) -> None:
    """Run the daemons of a site's FOLDER, which `deploy` wrote, and follow its changes."""
    own = SiteFolder(folder)
    logs.set_up(own.settings.get("log-format", "text"))
    specs_of(own)
    with outputs.claim(own.path / "state"):
        make_folder(own.path / "state", 0o700)
        _prepare(own)
        log.info("starting the site %r", own.name)
        lifecycle.serve(_Supervisor(own).run(specs_of(own)))
