import json

import pytest

from ndnweave import BadInput, load_scenario
from ndnweave.scenario.units import parse_size

from rig.processes import ndnweave

GOOD = """
router = [{ name = "a", cache = "1MB" }, { name = "b" }, { name = "c" }]
link = [{ ends = ["a", "b"], cost = 2 }]
content = [{ name = "/f", size = 100, servers = ["b"] }]
demand = [{ router = "a", content = "/f" }]
"""

MISTAKES = [
    ("cost = 2", "cots = 2", "link 1: unknown key 'cots'"),
    ("link =", "links =", "unknown key 'links'"),
    ('{ name = "b" }', '{ nmae = "b" }', "router 2: unknown key 'nmae'"),
    ('["a", "b"]', '["a", "z"]', "link 1: unknown router 'z'"),
    ('["a", "b"]', '["a", "a"]', "link 1: both ends are 'a'"),
    ("cost = 2", "cost = -2", "link 1, cost: must not be negative"),
    ("cost = 2", "cost = nan", "link 1, cost: should be a finite number"),
    ("cost = 2", "cost = true", "link 1, cost: should be a valid number"),
    ("size = 100", 'file = "gone.bin"', "content 1 (/f): file gone.bin: No such file"),
    ("size = 100", 'size = 1, file = "x"', "content 1 (/f): give either 'file' or 'size'"),
    ("size = 100", "size = 1, chunks = 0", "content 1, chunks: should be greater than or equal"),
    ('servers = ["b"]', 'servers = ["c"]', "demand 1: the servers of /f (c) are unreachable from"),
    ('servers = ["b"]', 'servers = ["z"]', "content 1 (/f): unknown router 'z'"),
    (', servers = ["b"]', "", "content 1: the key 'servers' is missing"),
    ('content = "/f"', 'content = "/g"', "demand 1: unknown content /g"),
    ('name = "/f"', 'name = "f"', "content 1, name: the name 'f' must start with '/'"),
    ('"1MB"', '"1,5MB"', "router 1, cache: '1,5MB' is not a size"),
    ('"1MB"', '"1Mb"', "router 1, cache: '1Mb' is not a size"),
    ('name = "c"', 'name = "a"', "router 3: the name 'a' is used twice"),
    ("cost = 2 }]", "cost = 2 ]", "line 3"),
]


@pytest.mark.parametrize(("right", "wrong", "message"), MISTAKES)
def test_a_mistake_is_named_with_its_place(tmp_path, right, wrong, message):
    path = tmp_path / "s.toml"
    path.write_text(GOOD.replace(right, wrong))
    with pytest.raises(BadInput) as caught:
        load_scenario(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    "command", [["plan"], ["controller"], ["testbed", "run"], ["testbed", "up"]]
)
def test_commands_exit_2_with_one_line_before_anything_starts(tmp_path, command):
    (tmp_path / "s.toml").write_text(GOOD.replace("cost = 2", "cost = -2"))
    done = ndnweave(*command, "s.toml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "ndnweave: s.toml: link 1, cost: must not be negative (found -2)\n"
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml_and_json_agree_however_they_are_saved(tmp_path, encoding):
    (tmp_path / "s.toml").write_text(GOOD.replace("\n", "\r\n"), encoding, newline="")
    tables = load_scenario(tmp_path / "s.toml").to_json()
    (tmp_path / "s.json").write_text(json.dumps(tables), encoding)
    assert load_scenario(tmp_path / "s.json").to_json() == tables
    assert tables["router"][0] == {"name": "a", "cache": 1_000_000}


def test_a_file_is_relative_to_its_scenario(tmp_path):
    (tmp_path / "data.bin").write_bytes(bytes(8001))
    (tmp_path / "s.toml").write_text(GOOD.replace("size = 100", 'file = "data.bin"'))
    (content,) = load_scenario(tmp_path / "s.toml").contents
    assert (content.file, content.size, content.layout.chunks) == (tmp_path / "data.bin", 8001, 2)


def test_sizes():
    sizes = ["64MB", "1GiB", "1.5 kB", "12", "12B", 1e6]
    assert list(map(parse_size, sizes)) == [64_000_000, 1 << 30, 1500, 12, 12, 1_000_000]


def test_an_unknown_scenario_lists_the_built_in_ones():
    with pytest.raises(BadInput, match="butterfly, crossing, geant, three-caches"):
        load_scenario("three-cashes")
