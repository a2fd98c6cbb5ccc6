"""Save a run's public output, for which privacy budget was spent, whatever stops the run."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol, Self

from dpdist._support.interrupts import interrupts_held
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning.folder import Sides, Staging, write_all


class Paid(Protocol):
    """The public side of a run: the files for which privacy budget was spent."""

    main_file: str  #: the file from which the others can be made again

    @property
    def extent(self) -> str:
        """A phrase that says how much of the run it holds, or nothing if it holds all."""

    def files(self) -> dict[str, bytes]: ...

    def to_json(self) -> str:
        """The main file, as one line."""


class PaidFolder:
    """An output folder for these `sides`, with `reserve` bytes set aside. See `OutputFolder`."""

    def __init__(
        self, path: str | os.PathLike[str], *, overwrite: bool, sides: Sides, reserve: int
    ) -> None:
        if not os.fspath(path):
            raise InputError("The name of the output folder is empty. Give one, such as out.")
        self._path, self._overwrite = Path(path), overwrite
        self._sides, self._reserve = sides, reserve
        self._staging: Staging | None = None
        self._public: Paid | None = None
        self._elsewhere: str | None = None  # where the public side went, if not here
        self._written = False

    def __enter__(self) -> Self:
        self._staging = Staging(
            self._path, overwrite=self._overwrite, sides=self._sides, reserve=self._reserve
        )
        self._public, self._elsewhere, self._written = None, None, False
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._staging is None:
            return
        with interrupts_held():
            try:
                if self._public is None and (unsaved := getattr(error, "_public_side", None)):
                    self._keep(unsaved)
                if error is not None and self._public is not None:
                    error.add_note(self._what_was_kept(self._public))
            finally:
                self._staging.discard()
                self._staging = None

    def _keep(self, public: Paid) -> None:
        """Save the public side in the first place that works. An interrupt is raised afterwards."""
        with interrupts_held():
            self._public = public
            stop = None
            for route in (self._save_here, self._save_to_temporary, self._print):
                try:
                    route(public)
                    break
                except BaseException as error:
                    stop = stop if isinstance(error, Exception) else error
            if stop is not None:
                raise stop

    def _save_here(self, public: Paid) -> None:
        assert self._staging is not None
        self._staging.stage_public(public.files())
        with contextlib.suppress(OSError, InputError):  # it is saved; `commit` retries the move
            self._staging.place_public()

    def _save_to_temporary(self, public: Paid) -> None:
        folder = Path(tempfile.mkdtemp(prefix="dpdist-public-"))
        try:
            write_all(folder, public.files())
        except BaseException:
            folder.rmdir()
            raise
        self._elsewhere = f"is kept in {folder}, a temporary folder: move it somewhere safe"
        with contextlib.suppress(OSError):  # say so now, in case the process is killed
            print(
                f"The public output could not be written to {self._path}. It is in {folder}.",
                file=sys.stderr,
            )

    def _print(self, public: Paid) -> None:
        heading = (
            "The public output could not be saved. "
            f"Save the next line as public/{public.main_file}."
        )
        print(heading, public.to_json(), sep="\n", end="", file=sys.stderr, flush=True)
        self._elsewhere = "could not be saved, and was printed to standard error: save that line"

    def _what_was_kept(self, public: Paid) -> str:
        assert self._staging is not None
        if self._written:
            return (
                f"The release was written to {self._path}, except for any part that was not ready."
            )
        place = self._elsewhere or "could be neither saved nor printed"
        with contextlib.suppress(MemoryError):
            if folder := self._staging.find_public(public.files()):
                place = f"is kept in {folder}"
        note = "The run spent its epsilon, but did not finish."
        note += f" Its public output{public.extent} {place}."
        if earlier := self._staging.earlier:
            note += f" The earlier release is kept in {earlier}, until you delete it."
        return note

    def _finish(self, last: Mapping[str, bytes] | None = None) -> None:
        """Add the `last` private files, and move everything that was staged into place."""
        assert self._staging is not None
        with interrupts_held():
            for name, content in (last or {}).items():
                with self._staging.create(name) as file:
                    file.write(content)
            self._staging.commit(self._public.files() if self._public else None)
            self._written = True
