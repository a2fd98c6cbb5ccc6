"""Put ``public/`` and then ``private/`` in place, each complete, without touching other files.

These two folders are the *sides* of a run's output.
"""

import contextlib
import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from dpdist.errors import DPDistError, InputError

#: The files of each side. The first is always there, and marks the folder as dpdist's.
SIDES = {
    "private": (
        "summary.json",
        "schedules.csv",
        "sessions.csv",
        "ocpp.json",
        "load.png",
        "report.html",
    ),
    "public": ("guarantee.json", "signals.csv", "result.json"),
}
#: Disk space that is reserved for the public side: enough for 100 signals of 200 slots.
RESERVED_BYTES = 2**20

Sides = Mapping[str, tuple[str, ...]]


class Staging:
    """A hidden folder inside `target`, in which a run's output is assembled.

    Creating it proves that the output can be written. ``public/`` is moved into `target` as soon
    as it exists. ``private/`` is only ever put beside the ``public/`` of the same run. A side that
    is not in `sides` is left alone.
    """

    def __init__(self, target: Path, *, overwrite: bool, sides: Sides, reserve: int) -> None:
        self._target, self._overwrite = target, overwrite
        self._sides = sides
        self._made = [path for path in (target, *target.parents) if not os.path.lexists(path)]
        self._root: Path | None = None
        self._public_was_placed = False
        self._private_is_whole = False
        if target.exists() and not target.is_dir():
            raise InputError(f"{target} is a file. Give a folder for the output.")
        self._refuse_to_replace()
        try:
            target.mkdir(parents=True, exist_ok=True)
            self._root = self._new = Path(tempfile.mkdtemp(prefix=".dpdist-", dir=target))
            (self._root / "private").mkdir(mode=0o700)
            (self._root / "public").mkdir()
            (self._root / "earlier").mkdir()
            self._reserve(reserve)
        except BaseException as error:
            self.discard()
            if not isinstance(error, OSError):
                raise
            raise InputError(
                f"Cannot write to {target}: {error.strerror}. Give another folder."
            ) from error

    def _reserve(self, size: int) -> None:
        try:
            (self._new / "reserve").write_bytes(os.urandom(size))  # zeros could be compressed
        except OSError as error:
            if error.errno != errno.EFBIG:  # a limit on file size does not mean a full disk
                raise

    @property
    def earlier(self) -> Path | None:
        """The folder that holds any earlier output until the new output is complete."""
        folder = self._new / "earlier"
        return folder if any((folder / side).exists() for side in SIDES) else None

    def create(self, name: str) -> contextlib.AbstractContextManager[BinaryIO]:
        """Open a new private file."""
        assert name in self._sides["private"]
        return _created(self._new / "private" / name, 0o600)

    def find_public(self, files: Mapping[str, bytes]) -> Path | None:
        """The folder that holds this public side, staged or in place."""
        for folder in (self._new / "public", self._target / "public"):
            with contextlib.suppress(OSError):
                if all((folder / name).read_bytes() == files[name] for name in files):
                    return folder
        return None

    def stage_public(self, files: Mapping[str, bytes]) -> None:
        """Write the public side into the room that was reserved for it."""
        (self._new / "reserve").unlink(missing_ok=True)
        (self._new / "public").mkdir(exist_ok=True)
        write_all(self._new / "public", files)

    def place_public(self) -> None:
        """Move any earlier output aside, and move the staged public side into place."""
        self._place("public")
        self._public_was_placed = True

    def _place(self, new: str) -> None:
        self._refuse_to_replace()  # the solve took time, and another run may have finished
        old = [side for side in self._sides if (self._target / side).exists()]
        moves = [(self._target / side, self._new / "earlier" / side) for side in old]
        done = []
        try:
            for source, destination in [*moves, (self._new / new, self._target / new)]:
                source.rename(destination)
                done.append((source, destination))
        except BaseException:
            for source, destination in reversed(done):
                destination.rename(source)
            raise

    def commit(self, public: Mapping[str, bytes] | None) -> None:
        """Move the private side in beside its `public` files, and delete the earlier output."""
        self._private_is_whole = "private" in self._sides
        found = None if public is None else self.find_public(public)  # another run may replace it
        in_place = self._public_was_placed and found == self._target / "public"
        if public is not None and not in_place and found != self._new / "public":
            self.stage_public(public)
        try:
            if public is None:
                self._place("private")
            elif not in_place:
                self.place_public()
            if public is not None and self._private_is_whole:
                (self._new / "private").rename(self._target / "private")
        except (OSError, InputError) as error:
            raise DPDistError(
                f"The output could not be put in place, and is kept in {self._new}. {error}"
            ) from error
        for side, names in self._sides.items():
            with contextlib.suppress(OSError):  # any other file in there is left alone
                for name in names:
                    (self._new / "earlier" / side / name).unlink(missing_ok=True)
                (self._new / "earlier" / side).rmdir()
        self.discard()

    def discard(self) -> None:
        """Remove the staging folder, except for any side in it that is complete."""
        empty = self._made
        if self._root is not None:
            with contextlib.suppress(OSError):
                (self._root / "reserve").unlink()
            if not self._private_is_whole:
                shutil.rmtree(self._root / "private", ignore_errors=True)
            empty = [self._root / "public", self._root / "earlier", self._root, *empty]
        for path in empty:
            with contextlib.suppress(OSError):  # the folder is not empty
                path.rmdir()

    def _refuse_to_replace(self) -> None:
        for side, names in self._sides.items():
            folder = self._target / side
            if not os.path.lexists(folder):
                continue
            if folder.is_symlink() or not folder.is_dir():
                raise InputError(f"{folder} is a file or a link. Move it, or give another folder.")
            held = sorted(folder.iterdir())
            foreign = [p for p in held if p.name not in names or p.is_symlink() or not p.is_file()]
            if foreign or (held and not _is_ours(folder / names[0])):
                raise InputError(
                    f"{(foreign or held)[0]} is not part of a dpdist release of this kind (the "
                    "output of this command), and is never replaced. Move it, or give another "
                    "folder."
                )
            if held and not self._overwrite:
                # The private side is checked first, so at the public side there was none.
                is_alone = side == "public" and "private" in self._sides
                files = "only the public files, already paid for," if is_alone else "the output"
                price = " Each new run spends its own epsilon." * ("public" in self._sides)
                raise InputError(
                    f"{self._target} holds {files} of an earlier run. To keep that earlier release "
                    f"of results, give another folder. To replace it, give --overwrite.{price}"
                )
            if not os.access(folder, os.W_OK):
                raise InputError(f"Cannot write to {folder}. Give another folder.")


def write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write new public files into `folder`, all or none."""
    with contextlib.ExitStack() as undo:
        for name, content in files.items():
            with _created(folder / name, 0o666) as file:
                file.write(content)
            undo.callback((folder / name).unlink)
        undo.pop_all()


@contextlib.contextmanager
def _created(path: Path, mode: int) -> Iterator[BinaryIO]:
    """Open a new file, which is removed again unless it is written to the end."""
    try:
        with open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _is_ours(marker: Path) -> bool:
    try:
        document = json.loads(marker.read_bytes())
    except (FileNotFoundError, ValueError, RecursionError):
        return False
    return isinstance(document, dict) and {"format_version", "epsilon"} <= document.keys()
