"""The docs name things that exist."""

import ast
import re
from pathlib import Path

import pytest

from ndnweave.control import domains
from ndnweave.control.fields import KINDS, Heartbeat

ROOT = Path(__file__).parents[1]
ROLES = "core", "router", "server", "client", "controller", "testbed", "deploy"


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not issubclass(kind, domains.OfDomain)])
def test_every_topic_is_listed_with_its_fields(kind):
    topic = kind.TOPIC.replace("routers/+", "routers/R").replace("+", "ID")
    lines = (ROOT / "docs/control-plane.md").read_text().splitlines()
    (row,) = (line for line in lines if line.startswith(f"| `{topic}` |"))
    shared = Heartbeat.model_fields if issubclass(kind, Heartbeat) else {"schema_version"}
    assert [
        name for name in kind.model_fields if name not in shared and f"`{name}`" not in row
    ] == []


def test_every_topic_between_controllers_is_listed():
    listed = re.findall(r"^\| `(domains/\S+)` ", (ROOT / "docs/domains.md").read_text(), re.M)
    assert [re.sub("[DE]", "+", t) for t in listed] == [
        k.TOPIC for k in KINDS if issubclass(k, domains.OfDomain)
    ]


@pytest.mark.parametrize(
    ("page", "start"), [("architecture", "## The paper in the code"), ("fetch", "```sh")]
)
def test_the_maps_of_the_paper_and_of_a_fetch_point_at_real_code(page, start):
    text = (ROOT / f"docs/{page}.md").read_text().split(start)[1]
    places = re.findall(r"`([\w/]+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", text)
    assert len(places) > 30
    for path, functions in places:
        source = (ROOT / path).read_text()
        for function in re.findall(r"\w+", functions):
            assert f"def {function}(" in source, f"{path} has no {function}"


def test_links_between_pages_resolve():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_links_to_headings_resolve():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [
        (page.parent / target if target else page, anchor)
        for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text())
    ]
    assert links
    assert [(page.name, anchor) for page, anchor in links if anchor not in anchors(page)] == []


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    sources = [str(path) for top in (*ROLES, "tests") for path in (ROOT / top).rglob("*.py")]
    assert len(named) > 60
    assert [name for name in named if not any(s.endswith(f"/{name}") for s in sources)] == []


def test_every_class_says_what_it_is():
    classes = [
        (node, path)
        for role in ROLES
        for path in (ROOT / role).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    ]
    assert classes
    assert [f"{path}: {node.name}" for node, path in classes if not ast.get_docstring(node)] == []
