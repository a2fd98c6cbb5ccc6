import json

import pytest

from dpdist.problems.ev_charging.readers import read_sessions

HEADER = "session,user,start,end,kWh,kW"
GOOD = "a,u,2024-03-15 18:00,2024-03-16 06:00,10,7"


@pytest.mark.parametrize(
    ("row", "reason", "kwh"),
    [
        ("b,v,,2024-03-16 06:00,2,7", "missing start", 2),
        ("b,v,,,10,7", "missing start", 10),
        ("b,v,2024-02-30 18:00,2024-03-16 06:00,2,7", "impossible start", 2),
        ("b,v,1970-01-01 00:00,2024-03-16 06:00,2,7", "impossible start", 2),
        ("b,v,2024-03-15 18:00,NA,2,7", "missing end", 2),
        ("b,v,2024-03-15 18:00", "missing end", 0),
        ("b,v,2024-03-15 18:00,2024-03-15 25:00,2,7", "impossible end", 2),
        ("b,v,2024-03-15 18:00,2024-03-15 17:00,2,7", "end before start", 2),
        ("b,v,2024-03-15 18:00,2024-03-15 18:00,2,7", "stay of no length", 2),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,,7", "missing energy", 0),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,inf,7", "unreadable energy", 0),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,1e999,7", "unreadable energy", 0),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,-2,7", "negative energy", -2),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,2,5,7", "more cells than the header", 0),
        (GOOD, "repeated row", 10),
    ],
)
def test_a_faulty_row_is_rejected_by_its_rule_and_its_energy_counted(write, row, reason, kwh):
    log = read_sessions(write(HEADER, GOOD, row))
    assert log.rejected.to_numpy().tolist() == [[3, reason, kwh]]
    assert (log.rows_read, log.energy_read_kwh, len(log.sessions)) == (2, 10 + kwh, 1)
    assert json.loads(json.dumps(log.to_dict(), allow_nan=False))["rejected"][reason]["lines"] == [
        3
    ]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("b,v,2024-03-15 18:00,2024-03-18 06:00,2,7", "stay of more than a day"),
        ("b,v,2024-03-15 18:00,2024-03-28 06:00,2,7", "stay of a week or more"),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,0,7", "no energy delivered"),
        ("b,v,2024-03-15 18:00,2024-03-15 20:00,20,7.4", "more energy than its power can deliver"),
        ("b,u,2024-03-16 05:00,2024-03-16 08:00,2,7", "overlaps an earlier stay of the same user"),
        ("b,,2024-03-15 18:00,2024-03-16 06:00,2,7", "no user"),
        ("a,v,2024-03-15 18:00,2024-03-16 06:00,2,7", "id that an earlier session has"),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,2,0", "unusable power"),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,2", "not as many cells as the other rows"),
        ("b,v,2024-03-15 18:00,2024-03-16 06:00,2,5,", "not as many cells as the other rows"),
        ("b,v,2024-03-15 18:00,2024-03-16,2,7", "date without a time, read as midnight"),
    ],
)
def test_a_remarkable_row_is_kept_and_noted(write, row, reason):
    log = read_sessions(write(HEADER, GOOD, row))
    assert log.notes.to_numpy().tolist() == [[3, reason]]
    assert len(log.sessions) == 2


def test_two_cars_alike_at_different_stations_are_not_a_repeat(write):
    stay = "2024-03-15 18:00,2024-03-16 06:00,10"
    log = read_sessions(write("station,start,end,kWh", f"A,{stay}", f"B,{stay}", f"A,{stay}"))
    assert log.sessions["session"].tolist() == ["line-2", "line-3"]
    assert log.rejected["line"].tolist() == [4]


def test_session_ids_are_made_unique_without_changing_given_ones(write):
    ids = ["a", "a", "a@line-3", "", "line-5"]
    rows = [f"{each},2024-03-15 18:00,2024-03-16 06:00,{kwh}" for kwh, each in enumerate(ids, 1)]
    made = read_sessions(write("id,start,end,kWh", *rows)).sessions["session"]
    assert made.is_unique
    assert made.tolist()[::2] == ids[::2]


def test_a_log_without_a_usable_row_still_accounts_for_its_energy(write):
    log = read_sessions(write(HEADER, "b,v,2024-03-15 18:00,2024-03-14 18:00,2,7"))
    assert (log.sessions.empty, log.to_dict()["energy_rejected_kwh"]) == (True, 2)
    assert "end before start" in log.warnings[0]
