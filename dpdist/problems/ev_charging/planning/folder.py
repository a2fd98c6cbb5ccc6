"""Putting ``public/`` and ``private/`` in place whole, and harming nothing else."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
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
    "public": ("guarantee.json", "signals.csv"),
}


class Staging:
    """A hidden folder inside `target` in which a release is assembled.

    Making one proves that the release has a place to go.
    """

    def __init__(self, target: Path, *, overwrite: bool) -> None:
        self._target, self._overwrite = target, overwrite
        self._made = [path for path in (target, *target.parents) if not os.path.lexists(path)]
        self._root: Path | None = None
        if target.exists() and not target.is_dir():
            raise InputError(f"{target} is a file. Give a folder for the output.")
        self._refuse_to_replace()
        try:
            target.mkdir(parents=True, exist_ok=True)
            self._root = self._new = Path(tempfile.mkdtemp(prefix=".dpdist-", dir=target))
            (self._root / "private").mkdir(mode=0o700)
            (self._root / "public").mkdir()
        except OSError as error:
            self.discard()
            raise InputError(
                f"Cannot write to {target}: {error.strerror}. Give another folder."
            ) from error

    @contextlib.contextmanager
    def create(self, side: str, name: str) -> Iterator[BinaryIO]:
        """Open a new file, which is removed again unless it is written to the end."""
        assert name in SIDES[side]
        path, mode = self._new / side / name, 0o600 if side == "private" else 0o666
        try:
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            path.unlink(missing_ok=True)
            raise

    def commit(self) -> None:
        """Swap the new sides in. ``public/`` leaves first and arrives last: it is never alone."""
        target, new, done = self._target, self._new, []
        self._root = None  # the release is paid for: from here on it is never discarded
        try:
            self._refuse_to_replace()  # the solve took time, and another run may have finished
            old = [side for side in reversed(SIDES) if (target / side).exists()]
            moves = [(target / side, new / f"old-{side}") for side in old]
            moves += [(new / side, target / side) for side in SIDES]
            for source, destination in moves:
                source.rename(destination)
                done.append((source, destination))
        except BaseException as error:
            for source, destination in reversed(done):
                destination.rename(source)
            if not isinstance(error, OSError | InputError):
                raise
            raise DPDistError(
                f"The release could not be put in place, and is kept in {new}. {error}"
            ) from error
        with contextlib.suppress(OSError):  # whatever else has turned up there is left alone
            for side in old:
                for name in SIDES[side]:
                    (new / f"old-{side}" / name).unlink(missing_ok=True)
                (new / f"old-{side}").rmdir()
            new.rmdir()

    def discard(self) -> None:
        """Leave no trace, unless there is a release."""
        if self._root is not None:
            shutil.rmtree(self._root, ignore_errors=True)
            self._root = None
        for path in self._made:
            with contextlib.suppress(OSError):  # it holds a release, or something else
                path.rmdir()

    def _refuse_to_replace(self) -> None:
        for side, names in SIDES.items():
            folder = self._target / side
            if not os.path.lexists(folder):
                continue
            if folder.is_symlink() or not folder.is_dir():
                raise InputError(f"{folder} is a file or a link. Move it, or give another folder.")
            held = sorted(folder.iterdir())
            foreign = [p for p in held if p.name not in names or p.is_symlink() or not p.is_file()]
            if foreign or (held and not _is_ours(folder / names[0])):
                raise InputError(
                    f"{(foreign or held)[0]} is not part of a dpdist release, and is never "
                    "replaced. Move it, or give another folder."
                )
            if held and not self._overwrite:
                raise InputError(
                    f"{self._target} holds an earlier release. Give another folder, or replace "
                    "it with --overwrite. Each release spends its own epsilon."
                )
            if not os.access(folder, os.W_OK):
                raise InputError(f"Cannot write to {folder}. Give another folder.")


def _is_ours(marker: Path) -> bool:
    try:
        document = json.loads(marker.read_bytes())
    except (FileNotFoundError, ValueError, RecursionError):
        return False
    return isinstance(document, dict) and {"format_version", "epsilon"} <= document.keys()
