"""What `ndnweave status` says of the site that it is run at, with or without the broker."""

import asyncio
import json
import time
from collections.abc import Iterator, Mapping
from typing import Any

from ndnweave.control.url import BrokerUrl
from ndnweave.faces.sockets import CONNECT_SECONDS
from ndnweave.site import SiteFolder
from ndnweave.trust.sites import WARNING_DAYS, why_down


async def state_of(folder: SiteFolder) -> dict[str, Any]:
    from ndnweave.daemon import web  # both are slow to import
    from ndnweave.trust.expiry import expiries

    page = await web.get(str(folder.supervisor), "/site.json")
    own = {"name": folder.name, "running": page is not None, "expiries": expiries(folder)}
    return {"daemons": {}, "links": {}, "error": "", **json.loads(page or "{}"), **own}


async def why_no_broker(url: BrokerUrl) -> str | None:
    """None if it answers, so that the fault lies in the account."""
    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            _, writer = await asyncio.open_connection(url.host, url.port, ssl=url.tls_context())
    except OSError as error:
        return why_down(error)
    writer.transport.abort()
    return None


def lines_of(site: Mapping[str, Any]) -> Iterator[str]:
    daemons = site["daemons"].items()
    if not site["running"]:
        yield f"The site {site['name']!r} is not running: start it with `ndnweave site`."
    else:
        running = ", ".join(name for name, daemon in daemons if daemon["pid"]) or "nothing"
        yield f"The site {site['name']!r} runs: {running}."
    if site["error"]:
        yield f"Its last good settings stay, because of {site['error']!r}"
    for name, daemon in daemons:
        if daemon["error"]:
            yield f"Its {name} has failed: {daemon['error']!r}"


def expiry_warnings(ends: Mapping[str, float]) -> Iterator[str]:
    """`ends` has a time for each subject."""
    for subject, when in ends.items():
        if (days := (when - time.time()) / 86_400) < WARNING_DAYS:
            day = time.strftime("%Y-%m-%d", time.gmtime(when))
            yield f"{subject} {'expires' if days > 0 else 'expired'} on {day}"
