"""Where a budget keeps its charges: in this process, or in an SQLite file.

Version 1 of the file has the application id below, its format version in ``user_version``, and
the two tables of `_SCHEMA`. Amounts are exact fractions as text, such as ``1/10`` or ``2``.
``checksum`` is the SHA-256, in hex, of the id, the two totals and each charge's two amounts in
order, joined by spaces. It detects damage; whoever can write the file can also forge it.
"""

import hashlib
import os
import secrets
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import NoReturn, TypeAlias

from dpdist.errors import BudgetError, InputError

#: An exact (ε, δ).
Amount: TypeAlias = tuple[Fraction, Fraction]

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"dpdb")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE budget (id TEXT, epsilon TEXT, delta TEXT, checksum TEXT);
CREATE TABLE charges (number INTEGER PRIMARY KEY, time TEXT, epsilon TEXT, delta TEXT);
"""
_PATIENCE_SECONDS = 60.0
_RESTORE = "Restore it, or start a new budget that leaves out what was already spent."


class MemoryLedger:
    """Charges in the memory of one process."""

    path = None

    def __init__(self, total: Amount) -> None:
        self.total = total
        self._spent = Fraction(0), Fraction(0)
        self._lock = threading.Lock()
        self._process = os.getpid()

    def spent(self) -> Amount:
        """The sum of the charges."""
        self._refuse_fork()
        return self._spent

    def append(self, approve: Callable[[Amount], Amount]) -> None:
        """Atomically call `approve` with what is spent, and record the charge that it returns."""
        self._refuse_fork()  # first, because a fork may have copied the lock while it was held
        with self._lock:
            amount = approve(self._spent)
            self._spent = self._spent[0] + amount[0], self._spent[1] + amount[1]

    def _refuse_fork(self) -> None:
        if os.getpid() != self._process:
            self.__reduce__()

    def __reduce__(self) -> NoReturn:
        raise BudgetError(
            "A budget in memory cannot be pickled or used in another process, because each copy "
            "could be spent in full. Share one through a file: Budget(epsilon, path=...)."
        )


class FileLedger:
    """Charges in a file. Each call opens it anew, so threads, forks and pickles are all safe."""

    def __init__(self, path: str | os.PathLike[str], *, create: Amount | None = None) -> None:
        try:
            self.path = Path(os.path.realpath(Path(path).expanduser()))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"path is {path!r}. Give the name of a file.") from None
        if not os.path.lexists(self.path):
            if create is None:
                raise BudgetError(
                    f"There is no budget at {self.path}. Check the path, or create one with "
                    "Budget(epsilon, path=...)."
                )
            _create(self.path, create)
        self._seen: list[str] = []
        with self._transaction("BEGIN") as connection:
            self._seen = self._read(connection)
        self.total: Amount = Fraction(self._seen[1]), Fraction(self._seen[2])

    def spent(self) -> Amount:
        """The sum of the charges."""
        with self._transaction("BEGIN") as connection:
            self._seen = fields = self._read(connection)
        return _sum(fields)

    def append(self, approve: Callable[[Amount], Amount]) -> None:
        """Atomically call `approve` with what is spent, and record the charge that it returns."""
        with self._transaction("BEGIN IMMEDIATE") as connection:
            fields = self._read(connection)
            fields += map(str, approve(_sum(fields)))
            connection.execute(
                "INSERT INTO charges (time, epsilon, delta) VALUES (?, ?, ?)",
                (datetime.now(UTC).isoformat(timespec="seconds"), *fields[-2:]),
            )
            connection.execute("UPDATE budget SET checksum = ?", (_checksum(fields),))
        self._seen = fields

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sqlite3.Connection]:
        """Commit if the block ends normally. Closing rolls back otherwise."""
        uri = f"{self.path.as_uri()}?mode=rw"  # never creates the file
        try:
            with closing(
                sqlite3.connect(uri, uri=True, timeout=_PATIENCE_SECONDS, isolation_level=None)
            ) as connection:
                connection.execute("PRAGMA synchronous = EXTRA")  # a commit survives a power cut
                connection.execute(begin)
                yield connection
                connection.execute("COMMIT")
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not os.path.lexists(self.path):
                raise BudgetError(f"The budget file {self.path} is gone. {_RESTORE}") from None
            raise BudgetError(
                f"{self.path} cannot be used as a budget ({error}). Check that it is a budget "
                "file, that you can write to it and its folder, and that no program has it locked."
            ) from None

    def _read(self, connection: sqlite3.Connection) -> list[str]:
        """Verify the file, and return its id, totals and charges in the order of the checksum."""
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if application != _APPLICATION_ID:
            raise BudgetError(
                f"{self.path} is empty or is not a dpdist budget. If it was one, restore it. "
                "For a new budget, give a path that does not exist yet."
            )
        if version > FORMAT_VERSION:
            raise BudgetError(
                f"{self.path} has budget format {version}, and this dpdist reads formats up to "
                f"{FORMAT_VERSION}. Upgrade dpdist."
            )
        heads = connection.execute("SELECT checksum, id, epsilon, delta FROM budget").fetchall()
        rows = connection.execute("SELECT epsilon, delta FROM charges ORDER BY number").fetchall()
        fields = [str(field) for row in (*heads, *rows) for field in row][1:]
        if len(heads) != 1 or heads[0][0] != _checksum(fields):
            raise BudgetError(f"The budget file {self.path} is damaged or was edited. {_RESTORE}")
        seen = self._seen
        if fields[: len(seen)] != seen:
            raise BudgetError(
                f"The budget file {self.path} was replaced by another or an older one while in "
                f"use. {_RESTORE}"
            )
        return fields


def _checksum(fields: Sequence[str]) -> str:
    return hashlib.sha256(" ".join(fields).encode()).hexdigest()


def _sum(fields: Sequence[str]) -> Amount:
    zero = Fraction(0)
    return sum(map(Fraction, fields[3::2]), zero), sum(map(Fraction, fields[4::2]), zero)


def _create(path: Path, total: Amount) -> None:
    """Create the file atomically, so that an empty file always means damage, never a new budget.

    If another process creates it first, that process's file is kept.
    """
    fields = [secrets.token_hex(16), *map(str, total)]
    try:
        with tempfile.TemporaryDirectory(prefix=".budget-", dir=path.parent) as folder:
            draft = Path(folder, "draft")
            draft.touch(mode=0o600)
            with closing(sqlite3.connect(draft)) as connection, connection:
                connection.executescript(_SCHEMA)
                connection.execute(
                    "INSERT INTO budget VALUES (?, ?, ?, ?)", (*fields, _checksum(fields))
                )
            with suppress(FileExistsError):
                _publish(draft, path)
    except (OSError, sqlite3.Error) as error:
        raise BudgetError(
            f"The budget file {path} cannot be created ({getattr(error, 'strerror', error)}). "
            "Choose a folder that exists and that you can write to."
        ) from None


def _publish(draft: Path, path: Path) -> None:
    """Give `draft` the name `path`. Unlike a rename, this never replaces a file."""
    try:
        os.link(draft, path)
    except OSError:  # no hard links here; a reader that comes too early gets an error
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(draft.read_bytes())
