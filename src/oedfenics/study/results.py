"""Replacing the results in a folder as one set, so that no kill or full disk leaves a mixture.

A file system renames only one name at a time. So while the set changes, each name is a link
through the single link `current`, which is turned from the old files to the new by one rename.
The links then become plain files again; after a kill, the next run finishes that.
"""

import fcntl
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from oedfenics.errors import ComputationError, InputError
from oedfenics.linalg.parallel import Comm, failing_together, on_root

_MANIFEST_VERSION = 1


class ResultFolder:
    """The files that one kind of command keeps in `path`, beside files that are not its own.

    Args:
        comm: The ranks that write together.
        path: The folder.
        summary: The name of the JSON file whose presence means that the set is complete.
    """

    def __init__(self, comm: Comm, path: Path, summary: str = "result.json") -> None:
        self.comm, self.path, self.summary = comm, path, summary
        self._manifest = f".oedfenics-{Path(summary).stem}-files.json"
        self._staging = path / f".oedfenics-{Path(summary).stem}-staging"

    def claim(self, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        """Refuse now if `names` cannot be written, or would replace a user's file. Collective."""

        def check() -> None:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                reason = "it is a file" if self.path.is_file() else error.strerror
                raise InputError(f"{self.path}: cannot be the output folder: {reason}") from None
            if not os.access(self.path, os.W_OK | os.X_OK):
                raise InputError(f"{self.path}: the output folder cannot be written to")
            with self._locked():
                self._settle()
                self._refuse_foreign([*names, self.summary])
                ours = {(self.path / name).resolve() for name in self._own_names()}
            for path in inputs:
                if path.resolve() in ours:
                    raise InputError(
                        f"{path}: the study reads this file, and the new results would replace "
                        "it; copy it elsewhere, or choose another --out"
                    )

        on_root(self.comm, check)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield an empty folder whose files then replace the earlier results. Collective."""
        with ExitStack() as cleanup:
            try:
                with failing_together(self.comm):
                    if self.comm.rank == 0:
                        cleanup.enter_context(self._locked())
                        cleanup.callback(self._settle)
                        self._settle()
                        (self._staging / "new").mkdir(parents=True)
                yield self._staging / "new"
                self.comm.barrier()
                on_root(self.comm, self._switch)
            except OSError as error:
                raise ComputationError(
                    f"{self.path}: the results could not be written: {error.strerror or error}; "
                    "any earlier results there are unchanged"
                ) from None
        self.comm.barrier()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep out other runs. The system drops the lock if this process is killed."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def _own_names(self) -> set[str]:
        """Return the files of the earlier run. The summary lists them too, for copied folders."""
        names = {self._manifest}
        for listing in (self._manifest, self.summary):
            with suppress(OSError, ValueError, KeyError, TypeError):
                content = json.loads((self.path / listing).read_bytes())
                if "format_version" in content:
                    names.update(content["files"])
        return names & {path.name for path in self.path.iterdir() if path.is_file()}

    def _refuse_foreign(self, names: Iterable[str]) -> None:
        for name in sorted(set(names) - self._own_names()):
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name}: this is not from an earlier run, and the results would "
                    "replace it; move it, or choose another --out"
                )

    def _switch(self) -> None:
        new = self._staging / "new"
        fresh = sorted(path.name for path in new.iterdir())
        self._refuse_foreign(fresh)
        listing = {"format_version": _MANIFEST_VERSION, "files": fresh}
        (new / self._manifest).write_text(json.dumps(listing))
        for path in (*new.iterdir(), new):
            _flush(path)
        earlier = self._own_names()
        try:
            (self._staging / "old").mkdir()
            for name in earlier:
                (self._staging / "old" / name).hardlink_to(self.path / name)
            self._link(self._staging / "current", Path("old"))
        except OSError:
            self._switch_without_links(earlier, fresh)
            return
        for name in {*earlier, *fresh, self._manifest}:
            self._link(self.path / name, self._through_current(name))
        self._link(self._staging / "current", Path("new"))

    def _switch_without_links(self, earlier: set[str], fresh: list[str]) -> None:
        """On FAT or SMB: the summary goes first and comes last, so a mixture never has one."""
        for name in sorted(earlier - {self._manifest}, key=lambda name: name != self.summary):
            (self.path / name).unlink()
        for name in sorted([self._manifest, *fresh], key=lambda name: name == self.summary):
            (self._staging / "new" / name).replace(self.path / name)

    def _through_current(self, name: str) -> Path:
        return Path(self._staging.name, "current", name)

    def _link(self, path: Path, target: Path) -> None:
        (self._staging / "link").symlink_to(target)
        (self._staging / "link").replace(path)

    def _settle(self) -> None:
        """Turn each link into the file that it shows, and remove all else that was staged."""
        if not self._staging.exists():
            return
        for path in list(self.path.iterdir()):
            if path.is_symlink() and path.readlink() == self._through_current(path.name):
                if path.exists():
                    (self.path / path.readlink()).replace(path)
                else:
                    path.unlink()
        _flush(self.path)
        shutil.rmtree(self._staging)


def _flush(path: Path) -> None:
    """Wait until a file or folder is on the disk; only now may a full network disk say so."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # not every file system can flush a folder
            raise
    finally:
        os.close(descriptor)
