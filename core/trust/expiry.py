"""When the certificates in a site's folder expire."""

import calendar
import time
from contextlib import suppress

from ndnweave import site
from ndnweave.errors import BadInput
from ndnweave.trust.anchor import TIME_FORMAT, read_certificates, validity
from ndnweave.trust.sites import Certificate


def expiries(folder: site.SiteFolder) -> dict[str, float]:
    """By file. Of several in one, the first is in use. One that is unreadable has its own error."""
    found, gateway = {}, folder.table("gateway").get("certificate", site.CERTIFICATE)
    for file in (site.CERTIFICATE, site.AUTHORITY, "secrets/broker.crt", str(gateway)):
        with suppress(BadInput):
            found[file] = Certificate.read(folder.path / file).expires
    with suppress(BadInput):
        last = validity(read_certificates(folder.path / site.PUBLISHERS)[0])[1]
        found[site.PUBLISHERS] = calendar.timegm(time.strptime(last, TIME_FORMAT))
    return found
