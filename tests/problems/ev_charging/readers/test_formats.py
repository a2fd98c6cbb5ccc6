import bz2
import datetime
import gzip
import io
import json
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpdist._tables import limits
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_sessions

HEADER = ["session", "user", "start", "end", "energy_kwh"]
ROWS = [
    ["007", "Søren", "2024-03-15 18:00", "2024-03-16 07:30", 12.5],
    ["008", "NA", "2024-03-02 08:05", "2024-03-02 16:45", 6.146],
]
LINES = [",".join(map(str, row)) for row in [HEADER, *ROWS]]
TEXT = "\n".join(LINES) + "\n"
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]


def rows_of(log):
    assert log.rejected.empty
    return [
        [s.session, s.user, f"{s.start:%Y-%m-%d %H:%M}", f"{s.end:%Y-%m-%d %H:%M}", s.energy_kwh]
        for s in log.sessions.itertuples()
    ]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def parquet(table):
    buffer = io.BytesIO()
    pq.write_table(table, buffer)
    return buffer.getvalue()


FORMS = {
    **{e: TEXT.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "tabs": TEXT.replace(",", "\t").encode(),
    "bars": TEXT.replace(",", " | ").encode(),
    "decimal commas": TEXT.replace(",", ";").replace(".", ",").encode(),
    "declared separator": ("sep=~\n" + TEXT.replace(",", "~")).encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "trailing separators": TEXT.replace("\n", ",\n").encode(),
    "upper-case header": TEXT.replace(LINES[0], LINES[0].upper()).encode(),
    "titles": ("Charging report\nPeriod,2024-03-01,2024-03-31\n,,,,\n" + TEXT).encode(),
    "units row": TEXT.replace("_kwh\n", "\n,,,,[kWh]\n").encode(),
    "labelled total": (TEXT + "Total,,,,18.646\nExported on Monday\n").encode(),
    "bare total": (TEXT + ",,,,18.65\n").encode(),
    "repeated header": "\n".join([*LINES[:2], LINES[0], LINES[2]]).encode(),
    "fence": f"```csv\n{TEXT}```\n".encode(),
    "guarded zeros": TEXT.replace("007", '="007"').encode(),
    "wide digits": TEXT.replace("12.5", "１２.５").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(log=TEXT),
    "json list": json.dumps(RECORDS).encode(),
    "json items": json.dumps({"_meta": {"a": [1]}, "_items": RECORDS}).encode(),
    "json lines": "\n".join(map(json.dumps, RECORDS)).encode(),
    "xlsx": workbook(About=[["Read me"]], Data=[["Report"], [], HEADER, *ROWS]),
    "parquet": parquet(pa.Table.from_pylist(RECORDS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_log_gives_the_same_sessions_also_through_its_format(write, tmp_path, form):
    path = write(FORMS[form])
    log = read_sessions(path)
    assert rows_of(log) == ROWS
    log.format.save(tmp_path / "format.toml")
    assert rows_of(read_sessions(path, format=tmp_path / "format.toml")) == ROWS


def test_a_data_frame_is_read_and_left_alone():
    frame = pd.DataFrame(RECORDS).astype({"energy_kwh": "float32", "user": "category"})
    frame["start"] = pd.to_datetime(frame["start"])
    frame = frame.set_index("session")
    before = frame.copy()
    assert rows_of(read_sessions(frame)) == ROWS
    pd.testing.assert_frame_equal(frame, before)


def test_typed_times_keep_their_zone_and_whole_ids_lose_no_digits(write):
    start = pd.date_range("2024-07-01 18:00", periods=2, tz="Europe/Oslo")
    frame = pd.DataFrame(
        {"user": [7.0, None], "start": start, "duration": pd.Timedelta(hours=26), "kWh": 1.125}
    )
    for source in (frame, write(parquet(pa.Table.from_pandas(frame)))):
        log = read_sessions(source)
        assert (log.timezone, log.sessions["user"][0]) == ("Europe/Oslo", "7")
        assert log.sessions["end"][0] == pd.Timestamp("2024-07-02 18:00Z")


def test_a_sheet_with_typed_dates_and_times_apart(write):
    day, time = datetime.datetime(2024, 3, 5), datetime.time
    row = [day, time(17, 59, 59, 998000), day, time(20), 1.125]
    path = write(workbook(A=[["Start date", "Start time", "End date", "End time", "kWh"], row]))
    assert rows_of(read_sessions(path))[0][2:] == ["2024-03-05 18:00", "2024-03-05 20:00", 1.125]


def test_two_sheets_of_sessions_are_asked_about(write):
    path = write(workbook(Jan=[HEADER, ROWS[0]], Feb=[HEADER, ROWS[1]]))
    with pytest.raises(InputError, match=r"--sheet Jan \(sheet='Jan'\)"):
        read_sessions(path)
    assert rows_of(read_sessions(path, sheet="feb")) == ROWS[1:]


def test_a_legacy_encoding_is_reported_and_can_be_named(write):
    path = write(TEXT.replace("Søren", "Łukasz"), encoding="cp1250")
    assert "--encoding" in read_sessions(path).warnings[0]
    assert read_sessions(path, encoding="cp1250").sessions["user"][0] == "Łukasz"


def test_one_person_stays_one_however_the_name_is_encoded(write):
    rest = b",2024-03-15 18:00,2024-03-16 07:30,1\n"
    spellings = ["Müller".encode(), "Mu\u0308ller".encode(), "Müller".encode("cp1252")]
    body = b"".join(b"%d," % i + name + rest for i, name in enumerate(spellings))
    log = read_sessions(write(LINES[0].encode() + b"\n" + body))
    assert set(log.sessions["user"]) == {"Müller"}


def test_line_numbers_are_those_of_the_file(write):
    two_lines = LINES[1].replace("Søren", '"Søren\nB"')
    text = write("Title", "", LINES[0], two_lines, "", LINES[2])
    assert read_sessions(text).sessions["line"].tolist() == [4, 7]
    sheet = write(FORMS["xlsx"])
    assert read_sessions(sheet).sessions["line"].tolist() == [4, 5]
    nested = [record | {"note": '{["', "inputs": [{"a": 1}]} for record in RECORDS]
    document = json.dumps({"_meta": {"site": {}}, "_items": nested}, indent=1)
    opening = [n for n, line in enumerate(document.splitlines(), 1) if line == "  {"]
    assert read_sessions(write(document)).sessions["line"].tolist() == opening


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (LINES[0].encode(), "no rows"),
        (TEXT.replace("Søren", '"Søren').encode(), "Line 2 .* quotation mark"),
        (TEXT.replace(".", ",").encode(), "more cells than the header"),
        ((TEXT + "session,user,end,start,energy_kwh\n").encode(), "Line 4 is a second header"),
        (TEXT.replace(",", " ").encode(), "one column only"),
        (FORMS["gzip"][:-12], "incomplete gzip"),
        (FORMS["xlsx"][:-40], "incomplete xlsx"),
        (FORMS["parquet"][:-9], "incomplete Parquet"),
        (FORMS["json items"][:-2], "not valid JSON"),
        (zipped(a=TEXT, b=TEXT), "Unpack it"),
        (b"\xd0\xcf\x11\xe0 and so on", r"\.xls"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(write, content, cause):
    with pytest.raises(InputError, match=rf"file\.csv: .*{cause}"):
        read_sessions(write(content))


def test_a_source_that_is_no_file_is_refused(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path, 3):
        with pytest.raises(InputError, match=r"cannot be opened|Give a path"):
            read_sessions(source)


LONG = "x" * 30_000


@pytest.mark.parametrize(
    ("what", "limit", "content"),
    [
        ("bytes", 100, TEXT.encode()),
        ("bytes", 50_000, gzip.compress(b" " * 60_000)),
        ("bytes", 50_000, zipped(log=" " * 60_000)),
        ("bytes", 50_000, workbook(A=[HEADER, *ROWS * 500])),
        ("bytes", 100_000, parquet(pa.table({"note": [LONG] * 10}))),
        ("rows", 1, TEXT.encode()),
        ("rows", 1, FORMS["xlsx"]),
        ("rows", 1, FORMS["parquet"]),
        ("rows", 1, FORMS["json items"]),
        ("cells", 9, TEXT.encode()),
        ("columns", None, b"a," * 1_001 + b"a\n1"),
        ("columns", None, json.dumps([{str(i): 1} for i in range(1_001)]).encode()),
        ("characters in a line", None, b"a" * 1_000_001),
        ("levels of nesting", None, b"[" * 100_000),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_beyond_a_limit_is_refused(write, monkeypatch, what, limit, content):
    monkeypatch.setitem(limits.LIMITS, what, limit or limits.LIMITS[what])
    with pytest.raises(InputError, match=f"limit of {limits.LIMITS[what]:,} {what}"):
        read_sessions(write(content))
