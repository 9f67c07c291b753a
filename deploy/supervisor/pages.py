"""A site's own monitoring: its daemons' metrics as one page, and their state for `status`."""

import asyncio
import json
from collections.abc import Iterator, Mapping
from itertools import chain

from prometheus_client.parser import text_string_to_metric_families

from ndnweave.daemon import web
from ndnweave.deploy.supervisor.child import Child
from ndnweave.site import SiteFolder
from ndnweave.trust.expiry import expiries


class Pages:
    """Each daemon's samples get the label `daemon`."""

    def __init__(self, folder: SiteFolder, children: Mapping[str, Child]) -> None:
        self.folder, self._children = folder, children
        self.error = ""
        """What is wrong with the folder's settings."""

    def public(self) -> dict[str, web.Page]:
        return web.monitoring(list) | {"/metrics": self._metrics}

    def private(self) -> dict[str, web.Page]:
        return {"/site.json": self._state}

    async def _state(self, reader: web.Reader) -> tuple[str, bytes]:
        daemons = {
            name: {"pid": c.process and c.process.pid, "restarts": c.restarts, "error": c.error}
            for name, c in self._children.items()
        }
        router = self._children.get("router")
        links = router and await web.get(router.spec.monitoring, "/links.json")
        state = {"daemons": daemons, "links": json.loads(links or "{}"), "error": self.error}
        return "application/json", json.dumps(state).encode()

    async def _metrics(self, reader: web.Reader) -> tuple[str, bytes]:
        children = list(self._children.values())
        asked = (web.get(child.spec.monitoring, "/metrics", reader.token) for child in children)
        samples = chain(*map(_samples, children, await asyncio.gather(*asked)))
        ends = await asyncio.to_thread(expiries, self.folder)
        about = "When a certificate in the site's folder expires, in Unix time."
        own = (("expiry_seconds", about, {"file": file}, when) for file, when in ends.items())
        return "text/plain", web.exposition(chain(samples, own))


def _samples(child: Child, page: str | None) -> Iterator[web.Sample]:
    label = {"daemon": child.spec.label}
    is_up = page is not None if child.spec.monitoring else bool(child.process)
    yield "daemon_up", "Whether it runs and answers.", label, is_up
    yield "daemon_restarts_total", "How often it has ended.", label, child.restarts
    for family in text_string_to_metric_families(page or ""):
        for sample in family.samples:
            name = sample.name.removeprefix("ndnweave_")
            yield name, family.documentation, label | sample.labels, sample.value
