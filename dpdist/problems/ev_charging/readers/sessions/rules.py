"""The rules for faulty rows. A rejected row gets the first reason that applies to it."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dpdist._support.checks import Array, IntArray
from dpdist._tables.cells import Mask
from dpdist._tables.table import Fault, Table

from .stays import Stays

_DAY = np.timedelta64(1, "D")
_MOST_KWH = 2_000.0  # beyond any road vehicle's battery


def rejections(
    table: Table, stays: Stays, energy: Array, energy_missing: Mask, damaged_id: Mask
) -> dict[str, Mask]:
    """The reasons to reject a single row, in order of precedence, each with its mask of rows."""
    return {
        **{fault.value: table.having(fault) for fault in Fault},
        "id that is not valid text": damaged_id,
        "missing start": stays.start_missing,
        "impossible start": np.isnat(stays.start),
        "missing end": stays.end_missing,
        "impossible end": np.isnat(stays.end),
        "time zone that is unknown, missing or unexpected": stays.unclear_zone,
        "end before start": stays.end < stays.start,
        "stay of no length": stays.end == stays.start,
        "missing energy": energy_missing,
        "unreadable energy": np.isnan(energy),
        "negative energy": energy < 0,
    }


def repeated_rows(table: Table, rows: Any, among: Mask) -> Mask:
    """Rows that repeat an earlier row, in every cell or in the session id and all parsed values.

    The user is one of the parsed values, so a row can only repeat a row of the same user.
    """
    read = rows.drop(columns="line")
    # Only rows with equal parsed values can be equal, so compare the other cells just for those.
    suspect = among.copy()
    suspect[among] = read[among].duplicated(keep=False)
    if not suspect.any():
        return suspect
    read = read[suspect]
    cells = {
        column.name: np.asarray(pc.dictionary_encode(column.text).indices)
        for column in table.keep(suspect).columns
    }
    same_id = (read["session"].notna() & read.duplicated()).to_numpy()
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[suspect] = same_id | pd.DataFrame(cells).duplicated().to_numpy()
    return repeated


def remarks(sessions: Any, owners: IntArray, *, has_users: bool) -> dict[str, Mask]:
    """The notes about usable `sessions`, each with its mask of rows."""
    stay = (sessions["end"] - sessions["start"]).to_numpy()
    energy = sessions["energy_kwh"].to_numpy()
    reach = sessions["power_kw"].to_numpy() * (stay / np.timedelta64(1, "h"))
    return {
        "stay of more than a day": (stay > _DAY) & (stay < 7 * _DAY),
        "stay of a week or more": stay >= 7 * _DAY,
        "no energy delivered": energy == 0,
        "more energy than a vehicle holds": energy > _MOST_KWH,
        "more energy than its power can deliver": energy > reach * (1 + 1e-9),
        "overlaps an earlier stay of the same user": _overlaps(sessions),
        "no user": sessions["user"].isna().to_numpy() & has_users,
        "id that an earlier session has": sessions["session"].notna().to_numpy()
        & _recurs(sessions["session"], owners),
    }


def _overlaps(sessions: Any) -> Mask:
    if sessions["user"].dropna().is_unique:
        return np.zeros(len(sessions), dtype=bool)
    known = sessions[sessions["user"].notna()].sort_values("start", kind="stable")
    user = pd.factorize(known["user"])[0]
    latest = known["end"].groupby(user).cummax().groupby(user).shift()
    found = (known["start"] < latest).reindex(sessions.index, fill_value=False)
    return np.array(found, dtype=bool)


def unique_ids(ids: Any, lines: Any, owners: IntArray) -> Any:
    """Name a session with no id after its line, and append the line to an id its owner repeats.

    No two sessions share a line, so the generated ids differ from each other.
    """
    line = lines.astype(str)
    given = ids.notna() & ~_recurs(ids, owners)
    if given.all():
        return ids
    ids = ids.where(given, (ids + "@").fillna("") + "line-" + line)
    if not _recurs(ids, owners).any():
        return ids
    # Rarely, an id in the file equals a generated one. Fix these one by one, which stays fast
    # even if each new name collides again.
    names = ids.tolist()
    taken = {(owners[row], names[row]) for row in np.flatnonzero(given)}
    for row in np.flatnonzero(~given):
        while (owners[row], names[row]) in taken:
            names[row] += f"@line-{line.iloc[row]}"
    return pd.Series(names, dtype=ids.dtype)


def _recurs(ids: Any, owners: IntArray) -> Mask:
    """A mask of the ids that already occur in an earlier row of the same owner."""
    return np.asarray(pd.DataFrame({"id": ids, "owner": owners}).duplicated(), dtype=bool)
