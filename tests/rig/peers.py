"""NFD and the standard tools, kept to Unix sockets and loopback."""

import os

from rig.processes import accepts, wait_for

DIGEST = "id:/localhost/identity/digest-sha256"
TOOLS = "nfd", "nfdc", "ndnserve", "ndnget", "ndnping", "ndnpingserver", "ndnpeek", "ndnpoke"

# NFD listens on every interface when it has a TCP or UDP port, so it only ever dials.
_CONFIGURATION = """
log {{
  default_level WARN
}}
face_system {{
  unix {{
    path {socket}
  }}
  tcp {{
    listen no
    enable_v6 no
  }}
  udp {{
    listen no
    enable_v6 no
    mcast no
    port {udp_port}
    unicast_mtu 1000
  }}
}}
authorizations {{
  authorize {{
    certfile any
    privileges {{
      faces
      fib
      cs
      strategy-choice
    }}
  }}
}}
rib {{
  localhost_security {{
    trust-anchor {{
      type any
    }}
  }}
}}
"""


def environment(home, uri):
    """For a tool that uses the forwarder at `uri`, and keeps its keys out of the user's home."""
    keys = {"NDN_CLIENT_PIB": "pib-memory:", "NDN_CLIENT_TPM": "tpm-memory:"}
    return os.environ | keys | {"HOME": str(home), "NDN_CLIENT_TRANSPORT": uri}


def start_nfd(daemons, socket, udp_port=6363):
    configuration = daemons.folder / "nfd.conf"
    configuration.write_text(_CONFIGURATION.format(socket=socket, udp_port=udp_port))
    process = daemons.spawn(
        ["nfd", "-c", configuration], env=environment(daemons.folder, f"unix://{socket}")
    )
    wait_for(lambda: accepts(socket))
    return process
