"""Real origins on loopback, one that a test scripts, and a server on any of them."""

import http.server
import os
import shutil
import sys
import threading
from email.utils import formatdate
from hashlib import md5
from urllib.parse import unquote

import botocore.session
from botocore.config import Config

from rig.brokers import program
from rig.folders import write
from rig.processes import NDNWEAVE, accepts, free_port, wait_for
from rig.relay import Relay
from rig.sites import get

NGINX = """
daemon off; master_process off; pid {home}/pid; error_log stderr;
events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 100000;
    client_body_temp_path {home}/t; proxy_temp_path {home}/t; fastcgi_temp_path {home}/t;
    uwsgi_temp_path {home}/t; scgi_temp_path {home}/t;
    server {{ listen 127.0.0.1:{port} {listen}; absolute_redirect off; root {root}; {more} }}
}}
"""
_LONG_AGO = 1_700_000_000


class _Real:
    """`relay` leads to it, and counts what it sends."""

    environment = {}

    def start(self):
        self.process = self._daemons.spawn(self._command, env=self._own)
        wait_for(lambda: accepts(self.port))

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.relay.reset()


class Nginx(_Real):
    def __init__(self, daemons, more="autoindex on;", listen=""):
        self._daemons, self.port, self._own, self._writes = daemons, free_port(), None, 0
        (home := daemons.folder / f"nginx-{self.port}").mkdir()
        (root := home / "root").mkdir()
        (root / "base").mkdir()
        text = NGINX.format(home=home, root=root, port=self.port, more=more, listen=listen)
        (home / "conf").write_text(text)
        self._command = program("nginx"), "-e", "stderr", "-c", home / "conf"
        self.start()
        self.root, self.relay = root / "base", Relay(self.port)
        self.url = f"http://127.0.0.1:{self.relay.port}/base"

    def put(self, files):
        """Each has a time of its own, long ago, so that no test waits for its second to end."""
        for name, plain in files.items():
            self._writes += 1
            write(self.root.parent, {"part": plain})
            os.utime(self.root.parent / "part", (_LONG_AGO + self._writes,) * 2)
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root.parent / "part").replace(self.root / name)

    def delete(self, *names):
        for path in (self.root / name for name in names):
            path.unlink()
            while (path := path.parent) != self.root and not any(path.iterdir()):
                path.rmdir()


class Bucket(_Real):
    """MinIO, or where that is not installed, moto."""

    url = "s3://data/base"

    def __init__(self, daemons):
        self._daemons, self.port, home = daemons, free_port(), daemons.folder / "bucket"
        home.mkdir()
        self._own = {"MINIO_ROOT_USER": "tester", "MINIO_ROOT_PASSWORD": "not-a-secret"}
        self._own |= {"HOME": str(home), "MINIO_UPDATE": "off", "MINIO_BROWSER": "off"}
        self._own |= {"PATH": os.environ["PATH"]}
        self.is_minio = bool(shutil.which("minio"))
        if self.is_minio:
            self._command = "minio", "server", "--address", f"127.0.0.1:{self.port}", home / "d"
        else:
            self._command = sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", self.port
        self.start()
        self.relay = Relay(self.port)
        self.environment = {
            "AWS_ACCESS_KEY_ID": "tester",
            "AWS_SECRET_ACCESS_KEY": "not-a-secret",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.relay.port}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.client = botocore.session.Session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=f"http://127.0.0.1:{self.port}",
            aws_access_key_id="tester",
            aws_secret_access_key="not-a-secret",
            config=Config(proxies={}),
        )
        self.client.create_bucket(Bucket="data")

    def start(self):
        super().start()
        ready = f"http://127.0.0.1:{self.port}/minio/health/cluster"
        wait_for(lambda: not self.is_minio or get(ready)[0] == 200)

    def put(self, files):
        for name, plain in files.items():
            self.client.put_object(Bucket="data", Key=f"base/{name}", Body=plain)

    def delete(self, *names):
        for name in names:
            self.client.delete_object(Bucket="data", Key=f"base/{name}")


class Scripted(http.server.ThreadingHTTPServer):
    """Serves `files` with ETags and ranges. `script` sees each request first, and may return a
    status, headers and a body. `requests` has each one's method, path and headers."""

    daemon_threads, environment = True, {}

    def __init__(self, files=()):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.files, self.requests, self.script = dict(files), [], lambda request: None
        self.url = f"http://127.0.0.1:{self.server_port}/base"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def usual(self):
        if (plain := self.server.files.get(unquote(self.path).removeprefix("/base/"))) is None:
            return 404, {}, b""
        headers = {
            "ETag": f'"{md5(plain).hexdigest()}"',
            "Last-Modified": formatdate(_LONG_AGO, usegmt=True),
        }
        if self.headers.get("If-Match", headers["ETag"]) != headers["ETag"]:
            return 412, {}, b""
        if not (asked := self.headers.get("Range")):
            return 200, headers, plain
        first, last = map(int, asked.removeprefix("bytes=").split("-"))
        return (
            206,
            headers | {"Content-Range": f"bytes {first}-{last}/{len(plain)}"},
            plain[first : last + 1],
        )

    def do_GET(self):
        self.server.requests.append((self.command, self.path, self.headers))
        status, headers, body = self.server.script(self) or self.usual()
        self.send_response(status)
        parts = [body] if isinstance(body, bytes) else body
        length = {"Content-Length": len(body)} if isinstance(body, bytes) else {}
        for key, value in (length | headers).items():
            self.send_header(key, value)
        self.end_headers()
        sent = sum(map(self.wfile.write, parts if self.command == "GET" else ()))
        self.close_connection = self.command == "GET" and sent != (length | headers).get(
            "Content-Length"
        )

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


def serve(daemons, origin, router, *flags, url=None, prefix="/d", **environment):
    """Returns once the server has reached its router."""
    arguments = "server", url or origin.url, f"--prefix={prefix}", f"--router={router}", *flags
    arguments += (f"--state-dir={daemons.folder}/state",)
    if environment := origin.environment | environment:
        own = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")}
        server = daemons.spawn([*NDNWEAVE, *arguments], env=own | environment)
    else:
        server = daemons.start(*arguments)
    wait_for(lambda: "connected to the router" in server.log.read_text() or server.poll())
    assert server.poll() is None, server.log.read_text()
    return server
