import bz2
import gzip
import lzma
import pickle
import struct
from pathlib import Path
from random import Random

import click
import pytest
from click.testing import CliRunner

from ndnweave import BadInput
from ndnweave.errors import Failure
from ndnweave.testbed.traces import records, source
from ndnweave.testbed.traces.flags import trace_options
from ndnweave.testbed.traces.source import zstd
from ndnweave.testbed.traces.spool import scan

SAMPLES = Path(__file__).parents[1] / "scenarios/traces"
CSV = "time,router,content\n3,a,/x\n1.5,b,/y\n7,a,/x\n"
REQUESTS = [(0, "b", "/y"), (1.5, "a", "/x"), (5.5, "a", "/x")]
COMPRESSORS = [gzip.compress, zstd.compress, bz2.compress, lzma.compress]


class Scanned:
    def __init__(self, trace, ids):
        self.trace, self.ids = trace, ids
        rows = trace.records(0, trace.count).tolist()
        self.times, self.places, indices = (list(column) for column in zip(*rows, strict=True))
        self.contents = [ids[index] for index in indices]
        self.sizes = dict(zip(ids, trace.sizes.tolist(), strict=True))
        self.notes = "\n".join(trace.notes)

    @property
    def requests(self):
        routers = [[*self.trace.places][place] for place in self.places]
        return list(zip(self.times, routers, self.contents, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "t").write_bytes(data.encode() if isinstance(data, str) else data)
        return Scanned(*scan(tmp_path / "t", tmp_path / "spool", **options))

    return read


def access(request="GET /a HTTP/1.1", status=200, size=900, at="10:00:00 +0000", who="192.0.2.1"):
    return f'{who} - - [04/Mar/2026:{at}] "{request}" {status} {size} "-" "A \\"b\\" [c]"\n'


def squid(at, result, size, method, url):
    return f"{at}     12 192.0.2.1 {result} {size} {method} {url} - HIER_NONE/- text/html\n"


def oracle(*requests):
    return b"".join(struct.pack("<IQIq", *request) for request in requests)


def test_a_trace_defines_its_contents_and_their_sizes(read):
    got = read("time,router,content,size\n0,edge,A,1000\n1,edge,B,500\n2,edge,A,1000\n")
    assert got.requests == [(0, "edge", "A"), (1, "edge", "B"), (2, "edge", "A")]
    assert got.sizes == {"A": 1000, "B": 500}
    assert (got.trace.format, got.trace.has_times, got.trace.notes) == ("csv", True, ())


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        CSV.rstrip(),
        *(CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n", " \n")),
        *(CSV.replace(",", delimiter) for delimiter in (";", "\t", "|", ", ", "  ", "\xa0,")),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace("1.5", '"1,5"'),
        CSV.replace(",", ";").replace("1.5", "1,500"),
        CSV.replace("1.5", "15E-1"),
        CSV.replace("/x", '"/x"'),
        CSV.replace("time,router,content", "# Timestamp,NODE,Content"),
        CSV.replace("time,router,content", "Time (s),Router ID,object_id"),
        "Content\nName,time\n\n" + CSV,
        "sep=;\n" + CSV.replace(",", ";"),
        CSV.replace("7,", "# a pause\ntime,router,content\n7,"),
        CSV.replace("7,", "Timestamp,Node,Content\n7,"),
        CSV.replace("content", "content,remark").replace("/y", '/y,"two\nlines, ""quoted"""'),
        CSV.replace("content", "content,size").replace("/y", "/y,large"),
        CSV.replace("content", "content,id,op,status").replace("/y", "/y,1,set,404"),
        "time,router,content\n2026-01-01 00:00:03,a,/x\n2026-01-01T01:00:01.5+01:00,b,/y\n"
        "2026-01-01T00:00:07Z,a,/x\n",
    ],
)
@pytest.mark.parametrize("chunk", [7, 1000])
def test_csv_as_people_and_spreadsheets_save_it(read, monkeypatch, data, chunk):
    monkeypatch.setattr(source, "CHUNK", chunk)
    assert read(data).requests == REQUESTS


def test_windows_1252_is_read_with_a_note(read):
    got = read("router,content\nZürich,€\n".encode("cp1252"))
    assert got.requests == [(0, "Zürich", "€")]
    assert "Windows-1252" in got.notes


def test_only_the_content_is_required(read):
    got = read("URL\n/a\n/b\n/a\n")
    assert (got.times, got.places, got.contents) == ([0, 1, 2], [-1] * 3, ["/a", "/b", "/a"])
    assert (got.trace.has_times, got.trace.has_clients, got.trace.places) == (False, False, {})
    assert got.sizes == {"/a": -1, "/b": -1}


def test_a_client_has_the_same_place_in_every_run_unless_there_is_a_router(read):
    got = read("user,key\n123456789,a\nother,a\n123456789,b\n")
    assert got.trace.has_clients
    assert got.places[0] == got.places[2] == 0xCBF43926 >> 1 != got.places[1]
    both = read("client,router,content\nu,r,a\n")
    assert (both.trace.has_clients, both.places) == (False, [0])
    assert both.notes == "ignored 1 column: 'client'"


def test_what_a_csv_file_says_in_vain_is_noted(read):
    got = read("My trace\nts,lbn,op,ttl\n2,a,set,0\n# pause\n1,b,get,0\n")
    assert got.trace.notes == (
        "skipped 1 line of comment or repeated header",
        "skipped 1 line above the header in line 2",
        "read the column 'ts' as the time, 'lbn' as the content",
        "ignored 2 columns: 'op', 'ttl'",
        "rows count as requests whatever their operation; "
        "to keep only successful reads, give --trace-columns operation=op",
        "sorted by time: 1 request came out of order",
    )


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", "time=1,content=3,size=4"),
        ("when,x,what,much\n", "time=1,content=3,size=4"),
        ("When,x,What,Much\n", "time=when, content=What, size=4"),
        ("time,id,what,bytes\n", "content=what"),
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_columns_by_name_or_number(read, header, columns, delimiter):
    got = read((header + "5,q,A,10\n7,q,B,20\n").replace(",", delimiter), columns=columns)
    assert (got.times, got.sizes) == ([0, 2], {"A": 10, "B": 20})
    assert "ignored 1 column" in got.notes


def test_named_columns_filter_rows_or_drop_a_role(read):
    text = "key,op,status,size\na,GET,200,1\nb,SET,200,?\nc,GET,404,1\n"
    got = read(text, columns="operation=op,status=status,size=-")
    assert got.sizes == {"a": -1}
    assert "other than reads (SET: 1)" in got.notes
    assert "that failed (404: 1)" in got.notes


@pytest.mark.parametrize(
    ("heading", "cell", "size"),
    [
        ("size", "16kB", 16_000),
        ("size", "1.5e3", 1500),
        ("size", "1500.0", 1500),
        ("size", "5,000,000", 5_000_000),
        ("size", "1.500", 1500),
        ("Size (KiB)", "1,5", 1536),
        *(("size", cell, -1) for cell in ("", "-", "0", "N/A")),
    ],
)
def test_sizes_as_people_write_them(read, heading, cell, size):
    assert read(f"content;{heading}\na;{cell}\n").sizes == {"a": size}


@pytest.mark.parametrize("chunk", [6, 1000])
def test_a_content_has_its_largest_size(read, monkeypatch, chunk):
    monkeypatch.setattr(source, "CHUNK", chunk)
    got = read("1 a 5\n2 a 9\n3 b 9\n4 b 5\n5 c 0\n6 c 4\n7 c 4\n8 d 0\n")
    assert got.sizes == {"a": 9, "b": 9, "c": 4, "d": -1}
    assert "the size varies for 2 contents" in got.notes
    assert "no size above 0 is given for 1 of 4 contents" in got.notes


@pytest.mark.parametrize(
    ("first", "second", "unit"),
    [
        (0, 60_000, "ms"),
        (1_700_000_000_000, 1_700_000_000_002, "ms"),
        (1_700_000_000_000_000, 1_700_000_000_000_002, "us"),
        (1_700_000_000, 1_700_060_000, None),
        (0, 2, None),
    ],
)
def test_times_that_do_not_look_like_seconds_are_noted_but_kept(read, first, second, unit):
    got = read(f"time,content\n{first},a\n{second},b\n")
    assert got.times == [0, second - first]
    assert [note.split()[-1] for note in got.trace.notes] == ([unit] if unit else [])


def test_the_unit_comes_from_the_flag_or_else_the_header(read):
    assert read("time,content\n0,a\n60000,b\n", time_unit="ms").times == [0, 60]
    assert read("time,content\n0,a\n60000,b\n", time_unit="s").notes == ""
    assert read("time_ms,content\n0,a\n60000,b\n").times == [0, 60]
    assert read("time_ms,content\n0,a\n60000,b\n", time_unit="us").times == [0, 0.06]
    dated = read(access() + access(at="10:00:02 +0000"), time_unit="ms")
    assert dated.times == [0, 2]
    assert "--time-unit is ignored" in dated.notes


def test_time_id_size_with_or_without_lrbs_features(read):
    for text in ("1 7 1000\n2 8 500\n3 7 1000\n", "1\t7\t1000 3\n2  8 500 1\n3 7 1000 3\n"):
        got = read(text)
        assert (got.trace.format, got.times) == ("webcachesim", [0, 1, 2])
        assert got.sizes == {"7": 1000, "8": 500}
    assert "ignored 1 column after the size" in got.notes


def test_one_id_a_line(read):
    got = read("7\n07\n/a?b=1,2\n\nkey\n7\n")
    assert (got.trace.format, got.contents) == ("ids", ["7", "07", "/a?b=1,2", "key", "7"])
    assert read("a b\nc, d\n", format="ids").contents == ["a b", "c, d"]


def test_twitter_keeps_reads(read):
    got = read(
        '0,A,10,200,1,get,0\n1,"B,C,10,90,2,gets,0\n1,D,1,5,1,set,60\n'
        "2,A,10,0,1,delete,0\n3,A,10,0,1,get,0\n"
    )
    assert (got.trace.format, got.times) == ("twitter", [0, 1, 3])
    assert got.sizes == {"A": 200, '"B,C': 90}
    assert got.places[0] == got.places[2] != got.places[1]
    assert "skipped 2 requests other than reads (set: 1, delete: 1)" in got.notes
    assert read('"0";"A";"10";"200";"1";"get";"0"\n').sizes == {"A": 200}


def test_squid(read):
    got = read(
        squid("1700000000.250", "TCP_MISS/200", 900, "GET", "http://example.org/a")
        + squid("1700000001.000", "TCP_TUNNEL/200", 70, "CONNECT", "example.org:443")
        + squid("1700000001.000", "TCP_MISS_ABORTED/000", 0, "GET", "http://example.org/b")
        + squid("1700000002", "TCP_IMS_HIT/304", 2000, "GET", "http://example.org/a")
    )
    assert (got.trace.format, got.trace.has_clients, got.times) == ("squid", True, [0, 1.75])
    assert got.sizes == {"http://example.org/a": 900}
    assert "other than reads (CONNECT: 1)" in got.notes
    assert "that failed (000: 1)" in got.notes


def test_common_and_combined_logs(read):
    got = read(
        access()
        + access("GET /b c?d HTTP/2.0", 206, at="11:30:01 +0130", who="2001:db8::1")
        + '192.0.2.1 - jo smith [04/Mar/2026:05:00:02 -0500] "GET /old" 200 -\n'
        + access(at="10:00:03 +0000", size=5, who="example.org:443 192.0.2.1")
        + access("POST /a HTTP/1.1")
        + access("\\x16\\x03", 400)
        + access(at="10:00:04 +0000", who="unknown, 192.0.2.7")
        + access(status=301)
        + access(status=404)
    )
    assert (got.trace.format, got.times) == ("clf", [0, 1, 2, 3, 4])
    assert got.sizes == {"/a": 900, "/b c?d": -1, "/old": -1, "example.org/a": 5}
    assert got.places[0] == got.places[2] == got.places[3] != got.places[1]
    assert got.trace.notes[:3] == (
        "skipped 2 requests other than reads (POST: 1, unreadable: 1)",
        "skipped 1 request with a redirect or no content (301: 1)",
        "skipped 1 request that failed (404: 1)",
    )


def test_a_log_may_have_a_little_junk(read):
    got = read("junk\n" + access() * 38 + access()[:30])
    assert got.trace.count == 38
    assert "skipped 2 malformed lines, the first being line 1" in got.notes
    with pytest.raises(BadInput, match=r"line 38: 'junk' is not a line of .* 3 of 40 .* 5%"):
        read(access() * 37 + "junk\n" * 3)


def test_oracle_general(read, monkeypatch):
    monkeypatch.setattr(source, "CHUNK", 50)
    got = read(zstd.compress(oracle((5, 2**64 - 1, 10, 3), (6, 8, 20, -1), (9, 2**64 - 1, 10, -1))))
    assert (got.trace.format, got.times) == ("oracle-general", [0, 1, 4])
    assert got.sizes == {str(2**64 - 1): 10, "8": 20}


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_told_by_content_even_in_several_parts(read, compress):
    assert read(compress(CSV[:25].encode()) + compress(CSV[25:].encode())).requests == REQUESTS


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_truncated_or_damaged_file_is_refused(read, compress):
    data = compress(CSV.encode() * 50)
    with pytest.raises(BadInput, match="t: the compressed file is truncated"):
        read(data[:-5])
    with pytest.raises(BadInput, match="t: the compressed file is damaged"):
        read(data[:10] + b"\xff" * (len(data) - 10))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("", {}, "the file is empty"),
        (gzip.compress(b"\n", mtime=0), {}, "the file is empty"),
        ("time,content\n", {}, "there are no requests"),
        (access(status=404), {}, "there are no requests; skipped 1 request that failed"),
        (CSV.replace("1.5", "noon"), {}, "line 3: the time 'noon' is not a number"),
        (CSV.replace("1.5", "nan"), {}, "line 3: the time 'nan' is not a number"),
        (CSV.replace("1.5", "1_5"), {}, "line 3: the time '1_5' is not a number"),
        (CSV.replace("1.5", "1 5"), {}, "line 3: the time '1 5' is not a number"),
        (CSV.replace("1.5", "-1"), {}, "line 3: the time must not be negative"),
        (CSV.replace("1.5", '"1,500"'), {}, "line 3: the time '1,500' could be thousands"),
        ("time;content\n1.500;a\n2,5;a\n", {}, "line 2: the time '1.500' could be thousands"),
        (CSV.replace("3,", "31/02/2026 10:00,"), {}, "line 2: the time '31/02/2026 10:00' is not"),
        (CSV.replace(",b,", ",,"), {}, "line 3: the router is missing"),
        (CSV[:-4], {}, "line 4: the content is missing"),
        (CSV.replace("/y", "/y,z"), {}, "line 3: there are more cells than the header"),
        (CSV.replace("/y", '"/y'), {}, "line 3: a quote is not closed"),
        (CSV.replace("/y", "/\0"), {}, "line 3: it holds binary data"),
        (CSV.replace("router", "time"), {}, "the header has the column time twice"),
        (CSV.encode("utf-16")[:-1], {}, "line 4: the utf-16 text is damaged or truncated"),
        (CSV.encode("utf-16-le"), {}, "UTF-16 without a byte-order mark"),
        ("key,size\na,1\nb,-5\n", {}, "line 3: the size '-5' is not like"),
        ("key,size\na,1.000\n", {}, "line 2: the size '1.000' is not like"),
        ("key,size\na," + "9" * 30, {}, "line 2: the size '999"),
        ("1 7 10\n2 8 10\n3 7", {}, "line 3: there should be 3 fields, not 2"),
        ("1 7 10\n2 8\n3 7 10 4\n4 7 10\n", {}, "line 2: there should be 3 fields, not 2"),
        ("when,what\n1,a\n", {}, "line 1: 'when,what' is of no known format"),
        ('{"url":"/a"}\n', {}, "is of no known format"),
        ("when,what\n1,a\n", {"format": "csv"}, "no header names a content column"),
        (CSV, {"format": "squid"}, "line 1: 'time,router,content' is not a line of Squid's"),
        (CSV, {"format": "oracle-general"}, "record 1 is damaged"),
        (CSV, {"columns": "content=url"}, "no header has the column 'url'; found time, router"),
        (CSV, {"columns": "content=4"}, "the content cannot be in column 4: there are 3"),
        (oracle((1, 1, 1, -1), (2, 1, 1, -1))[:-1], {}, "the file is truncated in record 2"),
        (b"PK\x03\x04", {}, "a zip archive"),
        pytest.param("a" * 2**21, {}, "line 1: it is over a million characters", id="long"),
    ],
)
def test_a_bad_file_is_refused_in_one_line_and_leaves_nothing(
    read, tmp_path, data, options, message
):
    with pytest.raises(BadInput) as caught:
        read(data, **options)
    assert str(caught.value).startswith(f"{tmp_path / 't'}: ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)
    assert not list((tmp_path / "spool").iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "colour=1"}, "the roles are time, router"),
        ({"columns": "content=0"}, "numbered from 1"),
        ({"columns": "content=1,content=2"}, "named twice"),
        ({"columns": "content=1", "format": "squid"}, "does not go with squid"),
        ({"format": "json"}, "not one of csv"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(BadInput, match=message):
        read(CSV, **options)


def test_a_missing_trace_is_bad_input_and_a_bad_folder_a_failure(tmp_path):
    with pytest.raises(BadInput, match="No such file"):
        scan(tmp_path / "t", tmp_path)
    (tmp_path / "t").write_text(CSV)
    with pytest.raises(Failure, match="cannot store"):
        scan(tmp_path / "t", tmp_path / "t")


def test_lines_are_counted_across_blocks(read, monkeypatch):
    monkeypatch.setattr(source, "CHUNK", 64)
    with pytest.raises(BadInput, match="line 402: the time 'x'"):
        read("time,content\r\n" + '1,"a\r\nb"\r\n' * 100 + "2,c\r\n" * 200 + "x,d\r\n")


def test_many_requests_are_numbered_and_sorted_stably(read, monkeypatch):
    monkeypatch.setattr(source, "CHUNK", 2000)
    monkeypatch.setattr(records, "RUN", 700)
    rng = Random(1)
    rows = [(rng.randrange(50), f"r{at % 7}", f"é{rng.randrange(3000)}") for at in range(5000)]
    got = read("time,router,content\n" + "".join(f"{t + 9},{r},{c}\n" for t, r, c in rows))
    assert got.requests == sorted(rows, key=lambda row: row[0])
    ids = list(dict.fromkeys(content for _, _, content in rows))
    assert list(got.ids) == ids
    assert (got.ids[-1], got.ids[5:9], got.ids[9:2:-3]) == (ids[-1], ids[5:9], ids[9:2:-3])


def test_a_trace_is_picklable_and_shares_its_folder(read):
    first = pickle.loads(pickle.dumps(read(CSV).trace))
    read("other\n")
    assert first.records(1, 99).tolist() == [(1.5, 0, 0), (5.5, 0, 0)]
    assert len(first.records(3, 9)) == 0


def test_progress_counts_stored_bytes(read):
    calls, data = [], gzip.compress(CSV.encode())
    read(data, progress=lambda done, size: calls.append((done, size)))
    assert calls[-1] == (len(data), len(data))


def test_the_flags():
    @click.command()
    @trace_options
    def command(trace_format, trace_columns, time_unit, date_order):
        click.echo(f"{trace_format} {trace_columns} {time_unit} {date_order}")

    flags = ["--trace-format", "csv", "--trace-columns", "content=1", "--time-unit", "ms"]
    assert (
        CliRunner().invoke(command, [*flags, "--date-order=DMY"]).output == "csv content=1 ms dmy\n"
    )
    assert CliRunner().invoke(command, []).output == "None None None None\n"


@pytest.mark.parametrize(
    ("name", "gap", "note"),
    [
        ("compact-times.csv", 1, "YYYYMMDDHHMMSS"),
        ("serial-times.csv", 60, "a spreadsheet's days"),
        ("slash-dates.csv", 1, ""),
        ("spaced-thousands.csv", 1, ""),
        ("camel-case.csv", 1, "'cachekey' as the content"),
    ],
)
def test_traces_as_people_have_them(read, name, gap, note):
    found = read((SAMPLES / name).read_bytes())
    assert found.times == [gap * at for at in range(len(found.times))]
    assert found.contents[:3] == ["a", "b", "a"]
    assert note in found.notes
    assert "both orders" not in found.notes


def test_a_line_of_an_arc_trace_asks_for_several_blocks(read):
    found = read((SAMPLES / "blocks.lis").read_bytes())
    assert found.contents == ["40", "7", "40", "90", "91", "92", "7", "91"]
    with pytest.raises(BadInput, match="line 2: '7 99999999' is not a block and a count"):
        read("1 1 0 0\n7 99999999 0 1\n")


def timed(*cells, heading="time"):
    return f"{heading};content\n" + "".join(f"{cell};a\n" for cell in cells)


@pytest.mark.parametrize(
    ("data", "options", "last", "note"),
    [
        (timed("12/03/2026 23:59", "13/03/2026 00:00"), {}, 60, None),
        (timed("03.12.2026 23:59", "03.13.2026 00:00"), {}, 60, None),
        (timed("31.12.26 23:59:59,5", "1. 1. 27, 0:00:00"), {}, 0.5, None),
        (timed("3/24/26 11:59:59 AM", "3/24/26 12:00:00 PM"), {}, 1, None),
        (timed("2026/03/04 10:00 UTC", "2026/03/04 12:00 +01:00"), {}, 3600, None),
        (timed("2026-03-04", "2026-03-05"), {}, 86_400, None),
        (
            timed("01/02/2026", "01/03/2026"),
            {},
            86_400,
            "both orders, and were read with the month",
        ),
        (timed("01/02/2026", "02/02/2026"), {}, 86_400, "both orders, and were read with the day"),
        (timed("01/02/2026", "01/03/2026"), {"date_order": "dmy"}, 28 * 86_400, None),
        ("date,time,content\n24.03.2026,23:59:59,a\n25.03.2026,0:00:01,a\n", {}, 2, None),
        (timed("20260304235959500", "20260305000000000"), {}, 0.5, "YYYYMMDD"),
        (timed("20 260 304 235 959", "2.0260305E+13"), {}, 1, "YYYYMMDD"),
        (timed("20260304235959", "20260305000000"), {"time_unit": "s"}, 764_041, None),
        (timed("46085,5", "46085,75"), {}, 0.25, "if so, give --time-unit d"),
        (timed("46085,5", "46085,75"), {"time_unit": "d"}, 21_600, None),
        (timed("46085.5", "46085.75", heading="Date"), {"time_unit": "s"}, 0.25, None),
        (timed("999.5", "1,000.25"), {}, 0.75, None),
        (timed("999,5", "1.000,25"), {}, 0.75, None),
        (timed("1000", "1'500", heading="timeMs"), {}, 0.5, "'timems' as the time"),
    ],
)
def test_times_in_many_spellings(read, data, options, last, note):
    found = read(data, **options)
    assert found.times == pytest.approx([0, last])
    assert note in found.notes if note else "--" not in found.notes


def test_the_order_of_day_and_month_follows_from_the_whole_file(read):
    cells = ["01/03/2026 10:00:00"] * 100_000 + ["13/03/2026 10:00:00"]
    assert read(timed(*cells)).times[-1] == 12 * 86_400
    with pytest.raises(BadInput, match=r"line 3: .* with the day first as in other lines"):
        read(timed("13/03/2026", "03/14/2026"))
