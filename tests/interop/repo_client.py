"""Stores files in an ndn-python-repo with its own client classes, or gets one back.

usage: repo_client.py put FILE NAME... | get FILE NAME
"""

import sys

from ndn.app import NDNApp
from ndn.encoding import Name
from ndn_python_repo.clients import GetfileClient, PutfileClient

REPO = Name.from_str("/repo")


async def main(app, verb, file, *wanted):
    try:
        if verb == "get":
            await GetfileClient(app, REPO).fetch_file(Name.from_str(wanted[0]), file)
            return
        client = PutfileClient(app, Name.from_str("/uploader"), REPO)
        for name in map(Name.from_str, wanted):
            print(await client.insert_file(file, name, 8000, 0, 1, register_prefix=name))
    finally:
        app.shutdown()


if __name__ == "__main__":
    app = NDNApp()
    app.run_forever(main(app, *sys.argv[1:]))
