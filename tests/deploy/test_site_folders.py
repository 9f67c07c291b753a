"""What `deploy` writes for sites, and what `token` and `site` make of wrong input."""

import json
import os
import re
import shlex
import subprocess
import tomllib
from datetime import timedelta
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from ndnweave.control.site_status import expiry_warnings
from ndnweave.deploy import authority
from ndnweave.deploy import command as deploy
from ndnweave.deploy.supervisor import specs
from ndnweave.errors import BadInput, Failure
from ndnweave.patterns import Patterns
from ndnweave.site import SiteFolder
from ndnweave.trust.anchor import read_certificates
from ndnweave.trust.expiry import expiries
from ndnweave.trust.policy import Policy
from ndnweave.trust.sites import Certificate

from rig.brokers import program
from rig.sites import Deployment, printed

ROOT = Path(__file__).parents[2]
HUB = {"name": "hub", "address": "192.0.2.1", "gateway": "0.0.0.0:8443", "metrics": "0.0.0.0:9363"}
PRIVATE = {"folder": "/srv/d", "prefix": "/d", "private": True}


@pytest.fixture
def two(tmp_path):
    deployment = Deployment(tmp_path, dict(HUB), {"name": "lab", "publish": [dict(PRIVATE)]})
    deployment.write()
    return deployment


@pytest.fixture
def configured(monkeypatch):
    monkeypatch.setattr(specs.shutil, "which", lambda *_, **__: "mosquitto")
    return lambda folder: {
        name: tomllib.loads(spec.configuration)
        for name, spec in specs.specs_of(SiteFolder(folder)).items()
        if name != "broker"
    }


def texts(folder):
    return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}


def test_the_readme_has_two_sites_in_under_15_lines(tmp_path, configured):
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[:1]
    assert len(text.splitlines()) < 15
    (tmp_path / "sites.toml").write_text(text)
    said = printed(deploy.command, tmp_path / "sites.toml", "--out", tmp_path / "net")
    first, second = map(configured, sorted((tmp_path / "net/sites").iterdir()))
    assert said.count("run `ndnweave site ") == 2
    assert {name.split()[0] for name in (*first, *second)} == {
        "router",
        "controller",
        "server",
        "gateway",
    }


@pytest.mark.parametrize("name", ["東京", "-v", "a b", "../a", "$(x)"])
def test_the_command_that_deploy_prints_names_the_sites_folder(tmp_path, name):
    deployment = Deployment(tmp_path, HUB | {"name": name})
    (line,) = re.findall("run `(.*)` there", deployment.write())
    *_, argument = shlex.split(line)
    assert not argument.startswith("-")
    assert [deployment.site(argument)] == list((deployment.out / "sites").iterdir())


def test_a_site_has_only_its_own_secrets(two):
    kept, hub, lab = (texts(f) for f in (two.out / "secrets", two.site("hub"), two.site("lab")))
    secret = {n: text for n, text in kept.items() if n.endswith((".key", ".pem", ".password"))}

    def given(site):
        found = {(n, file) for n, text in secret.items() for file in site if text in site[file]}
        assert all(file.startswith("secrets/") for _, file in found)
        return {re.sub(r"-\w{8}\.", ".", name) for name, _ in found}

    assert given(hub) == {"site-hub.pem", "broker.key"} | {
        f"{account}.password" for account in ("site-hub", "router-hub", "controller")
    }
    assert given(lab) == {"site-lab.pem", "publisher.key"} | {
        f"{account}.password" for account in ("site-lab", "router-lab", "server-lab")
    }
    for path in (two.site("lab") / "secrets", *two.site("lab").glob("secrets/*")):
        assert not path.stat().st_mode & 0o077


def test_a_rerun_keeps_settings_and_a_new_site_changes_only_the_brokers(two, configured):
    (two.site("lab") / "local.toml").write_text('[server."/d"]\nmax_files = 7\n')
    before = {name: (texts(two.site(name)), configured(two.site(name))) for name in ("hub", "lab")}
    assert two.write() == "Nothing has changed\n"
    two.routers.append({"name": "new"})
    assert [line.split()[1] for line in two.write().splitlines()] == ["has", str(two.site("new"))]
    assert texts(two.site("lab")) == before["lab"][0]
    assert all(configured(two.site(name)) == before[name][1] for name in before)
    assert before["lab"][1]["server /d"]["max-files"] == 7


def test_https_is_for_all_but_loopback_and_a_standby_has_its_own_account(two, configured):
    two.routers[1] |= {"gateway": 8080, "controller": "standby"}
    two.write()
    hub, lab = configured(two.site("hub")), configured(two.site("lab"))
    assert ("certificate" in hub["gateway"], "certificate" in lab["gateway"]) == (True, False)
    assert [site["controller"]["broker-user"] for site in (hub, lab)] == [
        "controller",
        "standby-lab",
    ]
    assert (hub["router"]["listen"][0], lab["router"]["advertise"]) == (
        "tls://0.0.0.0:6363",
        "none",
    )
    assert lab["router"]["broker"] == "mqtts://192.0.2.1:8883"


def test_odd_names_domains_and_several_servers_stay_apart(tmp_path, configured):
    publish = [{"folder": 'a "b"\x7f', "prefix": f"/x {n}", "dotfiles": True} for n in range(3)]
    routers = [HUB | {"domain": "a_b"}, {"name": "../x", "domain": "c", "publish": publish}]
    routers += ({"name": name, "domain": "c"} for name in ("Lab", "lab"))
    (deployment := Deployment(tmp_path, *routers)).write()
    sites = {SiteFolder(f).name: configured(f) for f in (deployment.out / "sites").iterdir()}
    assert sites.keys() == {"hub", "../x", "Lab", "lab"}
    assert [t["domain"] for name, t in sites["hub"].items() if "controller" in name] == ["a_b", "c"]
    assert sites["../x"]["server /x%202"]["folder"] == f'{tmp_path}/a "b"\x7f'
    for found in yaml.safe_load_all((deployment.out / "kubernetes.yaml").read_text()):
        if found["kind"] == "Service" and found["metadata"]["name"].startswith("router-x"):
            kubernetes_validate.validate(found, "1.32", strict=True)
            assert len({port["port"] for port in found["spec"]["ports"]}) == 5


def test_a_public_folder_leaves_out_what_is_private_or_secret(tmp_path, configured):
    publish = [{"folder": ".", "prefix": "/", "exclude": ["!*"]}, PRIVATE | {"folder": "in/[a] *"}]
    (deployment := Deployment(tmp_path, HUB | {"publish": publish})).write()
    (deployment.site("hub") / "local.toml").write_text('[server."/"]\nexclude = ["!*", "*.tmp"]\n')
    patterns = Patterns(configured(deployment.site("hub"))["server /"]["exclude"])
    paths = "d/x", "in/[a] */x", "out/secrets/ca.key", "x.tmp", "dd/x", "in/a b/x"
    assert [patterns.match(path, is_folder=False) for path in paths] == [True] * 4 + [False] * 2


def test_a_prefix_stays_private_until_the_scenario_says_otherwise(two):
    def private(*publish):
        two.routers[1]["publish"] = list(publish)
        two.write()
        return list(Policy.read(two.site("hub") / "policy.jwt").private)

    assert private() == ["/d"]
    assert not (two.site("lab") / "secrets/publisher.key").exists()
    with pytest.raises(BadInput, match="/d once with `private = false`"):
        private({"folder": "/srv/d", "prefix": "/d"})
    assert private(PRIVATE | {"private": False}) == []


def test_what_is_replaced_is_trusted_until_it_is_retired(two):
    def state():
        folder = two.site("lab")
        trusted = [bytes(c.content) for c in read_certificates(folder / "publishers.cert")]
        revoked = Policy.read(folder / "policy.jwt").revoked_certificates
        return trusted, Certificate.read(folder / "secrets/site.pem").serial, revoked

    (first, following), serial, _ = state()
    two.write("--rotate-key", "--rotate-site=lab")
    trusted, renewed, revoked = state()
    assert (trusted[0], trusted[2], renewed == serial, revoked) == (following, first, False, [])
    two.write("--retire")
    assert state() == (trusted[:2], renewed, [serial])
    password, removed = (two.out / "secrets/router-lab.password").read_text(), two.routers.pop()
    assert "'lab' is gone" in two.write()
    assert "lab" not in (two.site("hub") / "secrets/mosquitto.passwords").read_text()
    assert renewed in Policy.read(two.site("hub") / "policy.jwt").revoked_certificates
    two.routers.append(removed)
    two.write()
    assert (two.out / "secrets/router-lab.password").read_text() != password


def test_a_certificate_near_its_end_is_warned_of_and_renewed(two, monkeypatch):
    def warned():
        return [line.split()[0] for line in expiry_warnings(expiries(SiteFolder(two.site("hub"))))]

    with monkeypatch.context() as patched:
        patched.setattr(authority, "_LIFE", timedelta(days=20))
        two.write("--rotate-site=hub")
    assert len(expiries(SiteFolder(two.site("hub")))) == 4
    assert warned() == ["secrets/site.pem"]
    two.write()
    assert warned() == []


def test_only_a_link_that_asks_for_it_is_plain(two):
    two.routers.append({"name": "far"})
    two.keys["link"] = [{"ends": ["hub", "lab"]}, {"ends": ["hub", "far"], "encrypted": False}]
    assert "between 'far' and 'hub' is not encrypted" in two.write()
    links = json.loads((two.site("hub") / "secrets/scenario.json").read_text())["link"]
    assert [link.get("encrypted") for link in links] == [None, False]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"address": None}, {}, "'hub' and 'lab' cannot be linked: neither has an address"),
        ({"address": "0.0.0.0"}, {}, "cannot dial 0.0.0.0"),
        ({"address": "tcp://a:1"}, {}, r"router 1 \(hub\): address: .* not HOST or HOST:PORT"),
        ({"address": "a:70000"}, {}, "not HOST or HOST:PORT"),
        ({"address": "10.0.0.256"}, {}, "not HOST or HOST:PORT"),
        ({"gateway": "a"}, {}, "not PORT or HOST:PORT"),
        ({"gateway": 6363}, {}, "the address of 'hub' and the gateway of 'hub' are both"),
        ({}, {"address": "192.0.2.1"}, "the address of 'hub' and the address of 'lab'"),
        ({}, {"broker": True}, "'lab' has the broker, so it needs an address"),
        ({"broker": True}, {"broker": 1}, "both 'hub' and 'lab' have the broker"),
        ({"controller": "standby"}, {}, "cannot have its standby too"),
        ({"controller": "yes"}, {}, "neither true nor"),
        ({"publish": [PRIVATE, PRIVATE]}, {}, "the prefix /d is used twice"),
        ({"publish": [PRIVATE | {"privat": True}]}, {}, "unknown key 'privat'"),
        ({"publish": [PRIVATE | {"prefix": "d"}]}, {}, "must start with '/'"),
        ({"publish": [PRIVATE]}, {"publish": [{"folder": "a", "prefix": "/d/a"}]}, "/d is private"),
        ({"publish": [PRIVATE, {"folder": "/srv/d", "prefix": "/a"}]}, {}, "both as private and"),
        ({"publish": [{"folder": "out", "prefix": "/a"}]}, {}, "holds secrets"),
    ],
)
def test_a_wrong_scenario_is_refused_and_nothing_is_written(tmp_path, first, second, message):
    with pytest.raises(BadInput, match=message):
        Deployment(tmp_path, HUB | first, {"name": "lab"} | second).write()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "file", ["ca.key", "token.key", "ledger.json", "site-lab.pem", "policy.jwt"]
)
def test_a_damaged_secret_is_named_and_never_replaced(two, file):
    (two.out / "secrets" / file).write_text("{oops")
    with pytest.raises(BadInput, match=file):
        two.write("--rotate-key")
    assert (two.out / "secrets" / file).read_text() == "{oops"


def test_wrong_input_to_token_and_site(two, monkeypatch):
    given = two.token("/d")
    for arguments, message in (
        ([], "give one of"),
        (["d"], "must start with"),
        (["/d", "--expires=30"], "like 12h or 30d"),
        (["--revoke=nobody"], "no token has the id"),
        ([f"--revoke={given}"], "other users can read a command line"),
    ):
        with pytest.raises(BadInput, match=message):
            two.token(*arguments)
    assert not any(given in text for text in texts(two.out).values())
    with pytest.raises(BadInput, match="no site's folder"):
        SiteFolder(two.out)
    for text, message in (("[routr]", "unknown key 'routr'"), ("router = 1", "must be a table")):
        (two.site("lab") / "local.toml").write_text(text)
        with pytest.raises(BadInput, match=message):
            specs.specs_of(SiteFolder(two.site("lab")))
    monkeypatch.setattr(specs.shutil, "which", lambda *_, **__: None)
    with pytest.raises(Failure, match="apt install mosquitto"):
        specs.specs_of(SiteFolder(two.site("hub")))


def test_promtool_accepts_the_rules_and_the_dashboards_queries(two):
    def promtool(*arguments):
        done = subprocess.run([program("promtool"), *arguments], cwd=folder, capture_output=True)
        assert done.returncode == 0, os.fsdecode(done.stdout + done.stderr)

    folder = two.out / "monitoring"
    panels = json.loads((folder / "dashboard.json").read_text())["panels"]
    queries = (p["targets"][0]["expr"].replace("$__rate_interval", "1m") for p in panels)
    rules = [{"record": f"panel{n}", "expr": query} for n, query in enumerate(queries)]
    (folder / "panels.yml").write_text(yaml.dump({"groups": [{"name": "p", "rules": rules}]}))
    series = {
        'ndnweave_link_up{site="a",neighbour="b"}': "1 0x5",
        'ndnweave_expiry_seconds{site="a"}': "2592150x5",
    }
    firing = [
        {
            "expr": "count(ALERTS{alertstate='firing'}) or vector(0)",
            "eval_time": time,
            "exp_samples": [{"labels": "{}", "value": count}],
        }
        for time, count in (("2m", 0), ("4m", 2))
    ]
    given = [{"series": name, "values": values} for name, values in series.items()]
    case = {"interval": "1m", "input_series": given, "promql_expr_test": firing}
    (folder / "test.yml").write_text(yaml.dump({"rule_files": ["alerts.yml"], "tests": [case]}))
    promtool("check", "config", "prometheus.yml")
    promtool("check", "rules", "panels.yml")
    promtool("test", "rules", "test.yml")
    assert json.loads((folder / "targets.json").read_text())[0]["targets"] == ["192.0.2.1:9363"]
