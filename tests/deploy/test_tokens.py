"""Each way into two real sites, with each kind of token. The private file is cached by then."""

import asyncio
import base64
import io
import json
import re
import time
from pathlib import Path
from types import SimpleNamespace

import fsspec
import pytest
from ndn import encoding as ndn
from playwright.sync_api import expect

import ndnweave as api
from ndnweave.daemon import web
from ndnweave.trust.policy import Policy, Token

from rig.bench import SocketBench
from rig.browser import opened
from rig.folders import write
from rig.processes import Daemons, free_port, ndnweave, wait_for
from rig.sites import Deployment, get, hub

SECRET = b"the secret " * 3_000
REFUSALS = {
    "no": (401, 201, "give a token"),
    "wrong": (401, 202, "not one of this deployment's"),
    "expired": (401, 203, "has expired"),
    "revoked": (401, 204, "has been revoked"),
    "another prefix's": (403, 205, "for another prefix"),
}
"""The gateway's status, the Nack's reason, and the message."""
each_token = pytest.mark.parametrize("kind", [*REFUSALS, "right"])


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    write(folder / "private", {"plans.bin": SECRET})
    write(folder / "public", {"open.txt": b"open"})
    publish = [{"folder": "private", "prefix": "/d", "private": True}]
    publish.append({"folder": "public", "prefix": "/dd"})
    first, view = hub(metrics=free_port()), f"http://127.0.0.1:{free_port()}"
    deployment = Deployment(folder, first, {"name": "lab", "publish": publish}, protect=0)
    deployment.write()
    local = f'[controller]\nview = "{view[7:]}"\n[gateway]\naccess-log = "access.log"\n'
    (deployment.site("hub") / "local.toml").write_text(local)
    (folder / "other").mkdir()
    (other := Deployment(folder / "other", hub(publish=publish))).write()
    key = (deployment.out / "secrets/token.key").read_text()
    tokens = {
        "no": None,
        "wrong": other.token("/d"),
        "expired": Token(jti="old", prefix="/d", exp=int(time.time()) - 1).signed(key),
        "another prefix's": deployment.token("/d/plans"),
    } | {kind: deployment.token("/d") for kind in ("revoked", "right")}
    deployment.start(daemons := Daemons(folder))
    try:
        gateway, metrics = (
            f"http://{first['gateway']}",
            f"http://127.0.0.1:{first['metrics']}/metrics",
        )
        assert deployment.until_served(f"{gateway}/d/plans.bin", tokens["revoked"]) == SECRET
        deployment.until_served(f"{gateway}/dd/open.txt")
        wait_for(lambda: get(metrics, tokens["right"])[1].count(b"_content_losses{") == 2)
        lost = Policy.read(deployment.site("hub") / "policy.jwt").token(tokens["revoked"])
        stale = {
            name: (deployment.site(name) / "policy.jwt").read_text() for name in ("hub", "lab")
        }
        assert "at hub, lab." in deployment.token("--revoke", lost.jti)
        for name, text in stale.items():  # as on other hosts, which only the broker has told
            (deployment.site(name) / "policy.jwt").write_text(text)
        urls = {"gateway": gateway, "metrics": metrics, "view": view}
        yield SimpleNamespace(deployment=deployment, tokens=tokens, **urls)
    finally:
        daemons.stop()
    logs = deployment.logs() + (deployment.site("hub") / "access.log").read_text()
    assert not any(token and token.split(".")[2][:20] in logs for token in tokens.values())


def command(sites, kind, tmp_path, *arguments):
    if token := sites.tokens[kind]:
        (tmp_path / "token").write_text(token + "\n")
    flags = ["--token-file", tmp_path / "token"] * bool(token)
    return ndnweave(*arguments, *flags, cwd=sites.deployment.site("hub"))


@each_token
def test_the_gateway(sites, kind):
    token, status = sites.tokens[kind], REFUSALS.get(kind, [200])[0]
    for path in ("/d/plans.bin", "/d/", "/dd/../d/plans.bin", "/%64/plans.bin", "/d/absent"):
        got, body, headers = get(sites.gateway + path, token)
        is_absent = path == "/d/absent" and kind == "right"
        assert got == (404 if is_absent or ".." in path else status), path
        assert (SECRET in body) == (got == 200 and path != "/d/")
        assert (b"plans" in body) == (got == 200) or path != "/d/"
        assert ("WWW-Authenticate" in headers) == (got in (401, 403))
    password = base64.b64encode(f"me:{token or 'password'}".encode()).decode()
    assert get(f"{sites.gateway}/d/plans.bin", Authorization=f"Basic {password}")[0] == status
    assert get(f"{sites.gateway}/dd/open.txt?t={token}", token)[:2] == (200, b"open")
    root = get(f"{sites.gateway}/", token, Accept="application/json")[1]
    assert [entry["name"] for entry in json.loads(root)["entries"]] == ["dd"]
    get(f"{sites.gateway}/", token, Referer=f"\x01{token}")


@each_token
def test_fetch_and_ls(sites, kind, tmp_path):
    fetched = command(sites, kind, tmp_path, "fetch", "/d/plans.bin", "-o", tmp_path / "copy")
    listed = command(sites, kind, tmp_path, "ls", "/d")
    if kind == "right":
        assert ((tmp_path / "copy").read_bytes(), fetched.stderr) == (SECRET, "")
        assert listed.stdout.split() == [str(len(SECRET)), "/d/plans.bin"]
    else:
        for done in (fetched, listed):
            assert (done.returncode, done.stdout) == (1, "")
            assert REFUSALS[kind][2] in done.stderr
        assert not (tmp_path / "copy").exists()


@each_token
def test_python_and_fsspec(sites, kind):
    options = {"router": sites.deployment.router("hub"), "token": sites.tokens[kind]}
    system, copy = fsspec.filesystem("ndn", **options), io.BytesIO()
    reads = (
        lambda: asyncio.run(api.fetch("/d/plans.bin", copy, **options)) and copy.getvalue(),
        lambda: system.cat_file("/d/plans.bin"),
        lambda: system.find("/d") == ["/d/plans.bin"] and SECRET,
    )
    for read in reads:
        if kind == "right":
            assert read() == SECRET
        else:
            with pytest.raises(api.Failure, match=REFUSALS[kind][2]):
                read()
    assert system.find("/") == ["/dd/open.txt"]


@each_token
def test_a_stock_consumer(sites, kind):
    """python-ndn makes the Interests, also the one that shows the token."""
    bench = SocketBench(sites.deployment.router("hub").removeprefix("unix://"))
    face = bench.connect()
    if token := sites.tokens[kind]:
        bench.ask(
            face,
            [
                *ndn.Name.from_str("/localhost/ndnweave/token"),
                ndn.Component.from_bytes(token.encode()),
            ],
        )
        face.take()
    bench.ask(face, "/d/plans.bin", can_be_prefix=True, must_be_fresh=True)
    (answer,) = wait_for(face.take)
    if kind == "right":
        assert answer.content == SECRET[:8000]
    else:
        assert answer.reason == REFUSALS[kind][1]
    bench.close()


@each_token
def test_metrics_and_the_live_view(sites, kind):
    for url in (sites.metrics, f"{sites.view}/state.json"):
        status, body, _ = get(url, sites.tokens[kind])
        is_refused = url != sites.metrics and kind in ("wrong", "expired", "revoked")
        assert status == (401 if is_refused else 200)
        assert (b"/dd/open.txt" in body) != is_refused
        assert (b"plans" in body, bool(re.search(rb"/d\b", body))) == (kind == "right",) * 2


@pytest.mark.exhaustive
def test_the_live_view_takes_a_token(sites):
    with opened(sites.view) as page:
        expect(page.locator("#contents")).to_contain_text("/dd/open.txt")
        expect(page.locator("#contents")).not_to_contain_text("plans")
        page.fill("#token", sites.tokens["right"])
        expect(page.locator("#contents")).to_contain_text("/d/plans.bin")


def test_the_alerts_and_the_dashboard_use_metrics_that_there_are(sites):
    shipped = "".join(path.read_text() for path in (sites.deployment.out / "monitoring").iterdir())
    server = next(Path(sites.deployment.router("lab")[7:]).parent.glob("server-*.http"))
    there = get(sites.metrics)[1].decode() + asyncio.run(web.get(str(server), "/metrics"))
    used = set(re.findall(r"ndnweave_\w+", shipped))
    assert len(used) > 15
    assert used - set(re.findall(r"(?m)^ndnweave_\w+", there)) == set()
