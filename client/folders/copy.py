"""`fetch --recursive`: makes a local folder hold what a published one does."""

import asyncio
import os
import stat
import time
from collections.abc import Callable, Iterable
from contextlib import aclosing, suppress
from functools import partial
from itertools import chain
from pathlib import Path

from ndnweave.client.connection import Reader
from ndnweave.client.folders import archive, listing
from ndnweave.client.folders.deletion import Extras
from ndnweave.client.folders.files import AT_ONCE, FileJob, Files
from ndnweave.client.folders.listing import NOT_YET, REFUSED, UNLISTABLE, Folder, is_file_name
from ndnweave.client.folders.mirror import Mirror, Sources
from ndnweave.client.folders.releases import Made, NewRelease, check_release
from ndnweave.client.folders.selection import Selection
from ndnweave.client.folders.tally import CopyOptions, Tally
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.wire import names
from ndnweave.wire.listing import mark_of

_LOOK_AGAIN = 0.2
"""Between two listings of a folder that a server is still reading."""
_RELEASES = 10
"""That one run tries. Each try fetches only what differs from the last."""
_IN_THE_WAY, _NO_SERVER = "is in the way", "its server cannot be reached"


async def copy_folder(
    reader: Reader, name: bytes, target: Path, options: CopyOptions, update: Callable[..., None]
) -> Tally:
    """`update` is that of a progress bar."""
    made, earlier = Made(), Tally()
    for _ in range(_RELEASES):
        copy, is_switched = Copy(reader, target, options, update, made), False
        copy.tally.bytes, copy.tally.deleted = earlier.bytes, earlier.deleted
        try:
            await copy.run(name)
        except* NewRelease:
            is_switched, earlier = True, earlier if options.dry_run else copy.tally
        if not is_switched:
            return copy.tally
        if reader.is_stale:
            raise Failure(f"{_NO_SERVER}, and the last known listings are of different releases")
        made.on_new_release()
        update(completed=0)
    raise Failure(f"the release was switched {_RELEASES} times, so the copy may mix releases")


class Copy:
    """One try of `fetch --recursive`. It raises `NewRelease`, or ends with one release."""

    def __init__(
        self,
        reader: Reader,
        target: Path,
        options: CopyOptions,
        update: Callable[..., None],
        made: Made,
    ) -> None:
        self._reader, self._target, self._options, self._update = reader, target, options, update
        self.tally, self._made = Tally(), made
        self._selection = Selection(target, options.include, options.exclude)
        self._files = Files(reader, options, self.tally, update)
        self._archive = archive.Archive(target)
        self._extras: dict[Path, list[Path]] = {}
        self._blocked: list[tuple[Folder, Path]] = []
        """Published entries, each with what is in its way."""
        self._unfinished: list[Folder] = []
        self._total = self._listed = 0
        self._lacks_modes = False
        self._cleared: set[Path] = set()
        """What a dry run would have deleted by now."""

    async def run(self, name: bytes) -> None:
        self._top = top = await listing.open_folder(self._reader, name)
        options, files, tally = self._options, self._files, self.tally
        for server in top.missed:
            lost = f"the server {server!r} may have a part of it, and was lost lately"
            (tally.notes if options.force else tally.failures).append(lost)
        files.is_partial = bool(top.missed) or self._reader.has_last_known
        files.on_failure = self._check_release
        mirror = Mirror(name, self._target)
        doubts = list(mirror.doubts(top.sources))
        if not mirror.take_releases(top.releases) and self._reader.is_stale:
            raise Failure(f"{_NO_SERVER}, and the last known is not the release that this copy has")
        try:
            if not options.dry_run:
                self._target.mkdir(parents=True, exist_ok=True)
                files.may_reuse = bool(os.listdir(self._target))
        except OSError as error:
            raise BadInput(f"cannot write in {self._target}: {cause_of(error)}") from None
        holders = {server: top.sources.get(server, frozenset()) for server in top.holders}
        # Another disk is remembered once a file comes from it: it may be a bare mount point.
        files.before_fetch = partial(self._remember, mirror.add, holders)
        self._remember(mirror.add, {s: each for s, each in holders.items() if mirror.fits(s, each)})
        await self._copy_all([top])
        if self._made.sweep():
            await self._copy_blocked()
        hint = "; --delete replaces it" * (not options.delete)
        if options.delete and await self._delete(doubts):
            hint = ", and holds what is excluded" * bool(self._selection)
            self._remember(mirror.replace, holders)
            await self._copy_blocked()
        for folder, path in self._blocked:
            part = names.generic(os.fsencode(path.name))
            self._fail(f"{names.uri(folder.name + part)}: {str(path)!r} is in the way{hint}")
        if tally.failures or tally.refusal:
            await self._check_release()
        self._finish()

    def _finish(self) -> None:
        self._made.sweep()
        tally = self.tally
        if self._selection and not (tally.fetched or tally.skipped or self._archive.links):
            tally.notes += ["the patterns select no file"] * (not tally.failures)
        if self._lacks_modes:
            tally.notes.append("some modes are unknown: a server is older, or has an outage")
        if leading_out := self._archive.links_that_lead_out():
            tally.notes.append(f"{leading_out:,} links lead out of the copy")
        if tally.left_links and not self._listed:
            self._fail(
                "nothing was copied: it has only links, to folders or to what is not published"
            )
        if not self._options.dry_run:
            tally.failures += self._archive.finish()

    async def _check_release(self) -> None:
        with suppress(Failure):
            if self._top.releases:
                check_release(
                    self._top.releases, await listing.releases_now(self._reader, self._top)
                )

    async def _copy_all(self, tops: list[Folder]) -> None:
        async with asyncio.TaskGroup() as tasks:
            workers = [tasks.create_task(self._files.work()) for _ in range(AT_ONCE)]
            for top in tops:
                await self._take(top)
            await self._wait_for_pending()
            await self._files.finish(lambda: self._extra().files)
            for worker in workers:
                worker.cancel()

    async def _copy_blocked(self) -> None:
        blocked, self._blocked = self._blocked, []
        await self._copy_all([folder for folder, _ in blocked])

    def _remember(self, save: Callable[[Sources], None], sources: Sources) -> None:
        try:
            if not self._options.dry_run:
                save(sources)
        except OSError as error:
            cause = f"{error.filename}: {cause_of(error)}; see XDG_STATE_HOME"
            self.tally.notes.append(f"cannot remember which servers this is copied from: {cause}")

    def _extra(self) -> Extras:
        tops = chain(*self._extras.values(), (path for _, path in self._blocked))
        return Extras(tops, self._selection)

    async def _delete(self, doubts: list[str]) -> bool:
        """All that is extra, or nothing. Says which."""
        options, tally, extras = self._options, self.tally, self._extra()
        causes = [*doubts, *["the source is empty"] * (not self._listed)] * bool(extras)
        if self._reader.has_last_known:
            causes.append("a listing is only the last known one, so it cannot say what to delete")
        if not (causes or tally.failures or options.force):
            causes += filter(None, [await extras.doubt(self._reader, self._top.name, self._target)])
        if options.max_delete is not None and len(extras.files) > options.max_delete:
            tally.refusal = (
                f"{len(extras.files):,} files are extra, and --max-delete is {options.max_delete:,}"
            )
        elif causes and not options.force:
            tally.refusal = f"{'; '.join(causes)}. --force deletes all the same"
        if tally.refusal or (tally.failures and not options.force):
            return False
        folders = set(extras.folders)
        if options.archive and not options.dry_run:
            for folder in {path.parent for path in extras.paths()}:
                archive.make_writable(folder)
        for path in extras.paths():
            try:
                if options.dry_run:
                    tally.actions.append(f"delete {path}{os.sep * (path in folders)}")
                else:
                    path.rmdir() if path in folders else path.unlink()
                tally.deleted += path not in folders
            except OSError as error:
                self._fail(f"cannot delete {str(path)!r}: {cause_of(error)}")
        self._cleared = set(extras.paths() if options.dry_run else ())
        return True

    async def _take(self, top: Folder) -> None:
        async with aclosing(listing.walk(self._reader, top)) as folders:
            async for folder in folders:
                check_release(self._top.releases, folder.releases)
                parts = map(os.fsdecode, names.values(folder.name[len(self._top.name) :]))
                await self._on_folder(folder, self._target.joinpath(*parts))

    async def _wait_for_pending(self) -> None:
        """A server may still be reading files. This waits for as long as it gets on."""
        progressed, pause = time.monotonic(), 0.0
        while self._unfinished and time.monotonic() - progressed < self._reader.options.timeout:
            await asyncio.sleep(max(_LOOK_AGAIN, pause))
            unfinished, self._unfinished, pause = self._unfinished, [], 0.0
            for before in unfinished:
                started = time.monotonic()
                folder = await listing.read_rest(self._reader, before)
                pause += time.monotonic() - started  # listings must leave the server time to read
                await self._take(folder)
                if (folder.pending, folder.is_whole) != (before.pending, before.is_whole):
                    progressed = time.monotonic()
        unfinished, self._unfinished = self._unfinished, []
        for folder in unfinished:
            for below in map(names.generic, folder.pending) if folder.is_whole else [b""]:
                self._fail(f"{names.uri(folder.name + below)}: {NOT_YET}")

    async def _on_folder(self, folder: Folder, path: Path) -> None:
        options = self._options
        if options.archive and folder.attributes and stat.S_ISDIR(folder.attributes.mode):
            self._archive.folders[path] = folder.attributes
            if not options.dry_run:
                archive.make_writable(path, archive.mode_of(folder.attributes))
        self._select(folder, path)
        if folder.is_unlistable:
            self._fail(f"{names.uri(folder.name)}: {UNLISTABLE}")
        elif folder.pending or not folder.is_whole:
            self._unfinished.append(folder)
        for part in folder.refused:
            self._fail(f"{names.uri(folder.name + names.generic(part))}: {REFUSED}")
        for entries in (folder.folders, folder.files, folder.others):
            for part in list(entries):
                cause = self._prepare(folder, path, part, entries is folder.folders)
                if cause == _IN_THE_WAY:
                    self._blocked.append((folder.only(part, entries), path / os.fsdecode(part)))
                elif cause:
                    self._fail(f"{names.uri(folder.name + names.generic(part))}: {cause}")
                if cause:
                    folder.earlier.add(part)
                    del entries[part]
        if (options.delete or self._files.may_reuse) and not folder.is_excerpt and path.is_dir():
            self._extras[path] = list(self._unlisted(folder, path))
        for above in (path, *path.parents) if folder.others else ():
            self._made.keep(above)
        for part, link in folder.others.items():
            self._archive.links[place := path / os.fsdecode(part)] = link
            if not archive.has_link(place, link):
                self.tally.links += 1
                self.tally.actions += [f"link {place}"] * options.dry_run
        self._total += sum(entry.size for entry in folder.files.values())
        self._update(total=self._total)
        for part in list(folder.files):
            await self._files.jobs.put(FileJob(folder, part, path / os.fsdecode(part)))

    def _select(self, folder: Folder, path: Path) -> None:
        """Leave in a listing what is to be copied, with the links to make in its `others`."""
        for part, entry in list(folder.files.items()) if self._options.archive else ():
            self._lacks_modes |= entry.attributes is None
            if entry.attributes and entry.attributes.is_link:
                folder.others[part] = entry.attributes
                del folder.files[part]
        self._listed += len(folder.files) + len(folder.others) * self._options.archive
        listed = chain(folder.folders, folder.files, folder.others, folder.pending, folder.refused)
        for part in set(filter(is_file_name, listed)) if self._selection else ():
            below = path / os.fsdecode(part)
            may_be_folder = part in folder.folders or part in folder.refused
            is_taken = may_be_folder or self._selection.takes(below, False)
            if not is_taken or (may_be_folder and not self._selection.enters(below)):
                folder.leave_out(part)
        for part, other in list(folder.others.items()):
            if not (other.is_link and self._options.archive):
                left = self.tally.left_links if other.is_link else self.tally.left_special
                left.add(folder.name + names.generic(part))
                del folder.others[part]

    def _unlisted(self, folder: Folder, path: Path) -> Iterable[Path]:
        """A name that its server excludes is not deleted there, so it is not extra here."""
        extra = set(os.listdir(os.fsencode(path))) if folder.is_whole else set()
        extra.difference_update(folder.files, folder.folders, folder.others, folder.earlier)
        extra.difference_update(folder.pending, folder.refused)
        return (path / os.fsdecode(part) for part in extra if mark_of(part) not in folder.excluded)

    def _prepare(self, folder: Folder, path: Path, part: bytes, is_folder: bool) -> str:
        """Make a place for an entry, or say why there is none. No link is ever followed."""
        if not is_file_name(part):
            return "no file can have this name"
        if not is_folder and part in folder.folders:
            return "another server has a folder of this name"
        path /= os.fsdecode(part)
        is_wanted = not is_folder or self._selection.takes(path, True)
        try:
            with suppress(FileNotFoundError):
                if self._cleared and not self._cleared.isdisjoint((path, *path.parents)):
                    return ""
                if stat.S_ISDIR(os.lstat(path).st_mode) != is_folder:
                    return _IN_THE_WAY
                if is_folder:
                    os.scandir(path).close()
                self._made.keep(path) if is_wanted else None
                return ""
            if not self._options.dry_run:
                path.mkdir() if is_folder else None
                if self._top.releases or not is_wanted:
                    self._made.add(path, is_wanted=is_wanted)
        except OSError as error:
            return f"cannot write {str(path)!r}: {cause_of(error)}"
        return ""

    def _fail(self, cause: str) -> None:
        self.tally.failures.append(cause)
