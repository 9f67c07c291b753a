"""The docs name things that exist."""

import re
from pathlib import Path

import pytest

from ndnweave.control import domains, legacy
from ndnweave.control.fields import Heartbeat
from ndnweave.control.messages import MESSAGES

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("kind", [*MESSAGES, *legacy.MESSAGES])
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
    assert [re.sub("[DE]", "+", t) for t in listed] == [kind.TOPIC for kind in domains.MESSAGES]


def test_the_map_of_the_paper_points_at_real_code():
    text = (ROOT / "docs/architecture.md").read_text().split("## The paper in the code")[1]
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
