"""The quick way to split plain text gives what the line-by-line way gives."""

import random

from dpdist._tables import delimited
from dpdist._tables.file_formats import Delimited

PLAIN = ["a", "7,5", "", " b ", '"c"', '" d"', '""', "é\0", '"=1"', "\u2028"]
ODD = ['"', 'e"f', '"g;h"', '"i""j"', ' "k"', '"l" ', ";", "\n", "\r", " "]


def read(text, line_breaks):
    form = Delimited(
        encoding="utf-8", separator=";", header="names", cells=2, line_breaks=line_breaks
    )
    table = delimited.read_delimited(text.encode(), form, ["x", "y"])
    cells = [
        (column.name, column.text.to_pylist(), list(column.native)) for column in table.columns
    ]
    return cells, list(table.lines), list(table.faults), list(table.uneven)


def test_both_ways_give_the_same_table(monkeypatch):
    rng, plain_table, taken = random.Random(0), delimited._plain_table, []

    def counted(*arguments):
        taken.append(plain_table(*arguments))
        return taken[-1]

    for _ in range(400):
        cells = PLAIN * 3 + ODD * rng.randrange(2)
        rows = [";".join(rng.choices(cells, k=2)) * (rng.random() < 0.9) for _ in range(4)]
        top = rng.choice(["", "title\n\n", '"open\n'])
        text = top + rng.choice(["\n", "\r\n", "\r"]).join(["x;y", *rows, *[""] * rng.randrange(2)])
        line_breaks = not top and rng.random() < 0.5
        monkeypatch.setattr(delimited, "_plain_table", counted)
        quick = read(text, line_breaks)
        monkeypatch.setattr(delimited, "_plain_table", lambda *_: None)
        assert quick == read(text, line_breaks), repr(text)
    assert 100 < taken.count(None) < 300
