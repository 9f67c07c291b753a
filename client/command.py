"""`ndnweave fetch`."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import uvloop

from ndnweave.client.connection import LAST_KNOWN, Connection, Trust
from ndnweave.client.fetch import fetch
from ndnweave.client.folders.tally import CopyOptions, Tally
from ndnweave.client.options import client_options, token_option
from ndnweave.client.output import is_stream
from ndnweave.daemon import lifecycle
from ndnweave.errors import BadInput, Failure
from ndnweave.terminal.progress import progress_bar
from ndnweave.wire import names

_FAILURES_SHOWN = 20
"""A screenful. The rest are counted."""


@click.command()
@click.argument("name")
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    help='"-" is standard output.  [default: the last component of NAME]',
)
@click.option("-r", "--recursive", is_flag=True, help="NAME is a folder: copy all that is in it.")
@click.option("--delete", is_flag=True, help="With -r, remove local files that are not published.")
@click.option("--dry-run", is_flag=True, help="With -r, print what would be done, and do nothing.")
@click.option(
    "--max-delete",
    metavar="N",
    type=click.IntRange(0),
    help="With --delete, delete nothing if more than N files would go.",
)
@click.option(
    "--force",
    is_flag=True,
    help="With --delete, even if a server is unknown or the source is empty.",
)
@click.option("-a", "--archive", is_flag=True, help="With -r, keep links, modes and all times.")
@click.option(
    "--include",
    metavar="GLOB",
    multiple=True,
    help="With -r, copy only what matches, as in .gitignore. May be repeated.",
)
@click.option(
    "--exclude",
    metavar="GLOB",
    multiple=True,
    help="With -r, neither copy nor delete what matches.",
)
@click.option("--limit-rate", metavar="RATE", help="Such as 10MB/s, 100Mbps, or 500k as in curl.")
@client_options
@token_option
def command(
    name: str,
    output: str | None,
    recursive: bool,
    router: str | None,
    trust: Trust,
    token: str | None,
    timeout: float,
    limit_rate: str | None,
    **flags: Any,
) -> None:
    """Fetch the content NAME, decode it and check it."""
    given = {key for key, value in flags.items() if value or (value == 0 and value is not False)}
    for flag in sorted(given):
        needed = "delete" if flag in ("max_delete", "force") else "recursive"
        if not (recursive if needed == "recursive" else flags["delete"]):
            raise BadInput(f"--{flag.replace('_', '-')} goes with --{needed}")
    if output is None:
        last = names.split(names.parse(name, may_be_root=recursive))[1]
        if not last or b"/" in last or b"\0" in last:
            raise BadInput(f"no file can be named after {name!r}: give -o")
        output = os.path.join(os.curdir, os.fsdecode(last))
    if recursive and output in ("-", ""):
        raise BadInput("--recursive needs a folder to write in")
    rate = None if limit_rate is None else _rate_of(limit_rate)
    if recursive:
        _copy_folder(name, Path(output), flags, Connection(router, trust, timeout, rate, token))
    else:
        given_to = {"router": router, "trust": trust, "timeout": timeout, "token": token}
        _fetch_file(name, output, limit_rate=rate, **given_to)
    if trust is None:
        click.echo("note: the publisher was not verified; see --trust", err=True)


def _rate_of(text: str) -> float:
    """Bytes a second. A bare letter stands for a power of 1,024, as in curl, wget and rsync."""
    from ndnweave.scenario import units

    with suppress(ValueError):
        return units.parse_bandwidth(text) / 8
    with suppress(ValueError):
        if not text.endswith("b"):  # it may mean bits or bytes
            size = text[:-1] + text[-1].upper() + "iB" if text[-1:] in list("kKmMgG") else text
            return float(units.parse_size(size))
    raise BadInput(f"--limit-rate {text!r} is no rate: write it like 10MB/s, 100Mbps or 500k")


def _fetch_file(name: str, output: str, **options: Any) -> None:
    target = sys.stdout.buffer if output == "-" else output
    with progress_bar(name, transfer=True) as update:

        def progress(written: int, size: int) -> None:
            update(completed=written, total=size)

        work = fetch(name, target, progress=progress, **options)
        if output == "-" or is_stream(output):
            # A write may block, and there is nothing to clean up, so let signals end us.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            fetched = uvloop.run(work)
        else:
            fetched = lifecycle.run(work)
    if fetched.last_known:
        click.echo(LAST_KNOWN, err=True)
    if fetched.resumed:
        click.echo(f"note: went on from {fetched.resumed:,} bytes of an earlier fetch", err=True)
    if fetched.reused:
        click.echo(f"note: took {fetched.reused:,} bytes from the copy that was there", err=True)


def _copy_folder(name: str, target: Path, flags: dict[str, Any], connection: Connection) -> None:
    from ndnweave.client.folders.copy import copy_folder  # slow to import

    prefix, options = names.parse(name, may_be_root=True), CopyOptions(**flags)

    async def work() -> tuple[Tally, bool]:
        async with connection:
            reader = await connection.reader()
            tally = await copy_folder(reader, prefix, target, options, update)
        return tally, reader.has_last_known

    with progress_bar(name, transfer=True) as update:
        tally, has_last_known = lifecycle.run(work())
    if has_last_known:
        click.echo(LAST_KNOWN, err=True)
    for action in sorted(tally.actions):
        click.echo(_printable(action))
    if tally.left_links:
        tally.notes.append(f"left out {len(tally.left_links):,} links; --archive copies them")
    if tally.left_special:
        tally.notes.append(f"left out {len(tally.left_special):,} special files, such as pipes")
    for line in (*(f"note: {note}" for note in tally.notes), *tally.failures[:_FAILURES_SHOWN]):
        click.echo(_printable(line), err=True)
    done = f"fetched {tally.fetched:,} files ({tally.bytes:,} bytes)"
    done += f"; reused {tally.reused:,} local bytes" * bool(tally.reused)
    done += f"; made {tally.links:,} links" * bool(tally.links)
    done += f"; {tally.skipped:,} were up to date" + f"; deleted {tally.deleted:,}" * options.delete
    click.echo(f"a dry run, which would have {done}" if options.dry_run else done, err=True)
    kept = ", so extra files were kept" * (options.delete and not options.force)
    causes = [f"{len(tally.failures):,} failed{kept}"] * bool(tally.failures)
    if causes := causes + [f"deleted nothing: {tally.refusal}"] * bool(tally.refusal):
        raise Failure("; ".join(causes))


def _printable(line: str) -> str:
    return line if line.isprintable() else ascii(line)
