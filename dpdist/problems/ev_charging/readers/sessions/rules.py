"""The rules for faulty rows. A rejected row gets the first reason that applies to it."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dpdist._checks import Array
from dpdist._tables.cells import Mask
from dpdist._tables.table import Table

from .stays import Stays

_DAY = np.timedelta64(1, "D")
_MOST_KWH = 2_000.0  # beyond any road vehicle's battery


def repeated_rows(table: Table, rows: Any) -> Mask:
    """Rows that repeat an earlier one: in every cell, or in their id and all that is read."""
    read = rows.drop(columns="line")
    # Equal rows are equal in what was read, so only those need their other cells compared.
    suspect = np.array(read.duplicated(keep=False), dtype=bool)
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


def rejections(
    table: Table, rows: Any, stays: Stays, energy: Array, energy_missing: Mask
) -> dict[str, Mask]:
    """Each reason to reject a row, in order, with the rows that it applies to."""
    return {
        "more cells than the header": table.overlong,
        "missing start": stays.start_missing,
        "impossible start": np.isnat(stays.start),
        "missing end": stays.end_missing,
        "impossible end": np.isnat(stays.end),
        "end before start": stays.end < stays.start,
        "stay of no length": stays.end == stays.start,
        "missing energy": energy_missing,
        "unreadable energy": np.isnan(energy),
        "negative energy": energy < 0,
        "repeated row": repeated_rows(table, rows),
    }


def remarks(sessions: Any) -> dict[str, Mask]:
    """Each thing worth noting about usable `sessions`, with the rows that it applies to."""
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
        "no user": sessions["user"].isna().to_numpy() & bool(sessions["user"].notna().any()),
        "id that an earlier session has": (
            sessions["session"].notna() & sessions["session"].duplicated()
        ).to_numpy(),
    }


def _overlaps(sessions: Any) -> Mask:
    known = sessions[sessions["user"].notna()].sort_values("start", kind="stable")
    user = pd.factorize(known["user"])[0]
    latest = known["end"].groupby(user).cummax().groupby(user).shift()
    found = (known["start"] < latest).reindex(sessions.index, fill_value=False)
    return np.array(found, dtype=bool)


def unique_ids(ids: Any, lines: Any) -> Any:
    """Name a session without an id after its line, and add the line to an id used before."""
    line = lines.astype(str)
    given = ids.notna() & ~ids.duplicated()
    if given.all():
        return ids
    ids = ids.where(given, (ids + "@").fillna("") + "line-" + line)
    while (clash := ids.duplicated(keep=False) & ~given).any():
        ids = ids.where(~clash, ids + "@line-" + line)
    return ids
