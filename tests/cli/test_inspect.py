import json

import pytest

from dpdist.cli import main


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(
        "wer;start;end;Menge\na;01/02/2024 18:00;02/02/2024 06:00;9500\nb;01/02/2024 19:00;;3000\n"
    )
    return [str(path), "--date-order", "dmy", "--column", "energy=Menge", "--unit", "energy=Wh"]


def test_json_holds_the_totals_and_every_faulty_line(log, capsys):
    assert main(["inspect", *log, "--column", "user=wer", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["format_version"], found["rows_read"], found["energy_read_kwh"]) == (1, 2, 12.5)
    assert (found["users"], found["first_start"]) == (1, "2024-02-01T18:00:00")
    assert found["rejected"]["missing end"]["lines"] == [3]


def test_the_report_shows_choices_and_faults_of_both_files(log, tmp_path, capsys):
    load = tmp_path / "load.csv"
    load.write_text("time,x\n00:00,1\n12:00,2\n")
    assert main(["inspect", *log, "--base-load", str(load), "--unit", "load=MW"]) == 0
    out = capsys.readouterr().out
    for text in ("day first, as asked", "missing end (3.000 kWh): line 3", "'x' is in MW"):
        assert text in out


def test_the_report_gives_local_times_and_counts_a_tariffs_periods(log, tmp_path, capsys):
    tariff = tmp_path / "tariff.csv"
    tariff.write_text("from,to,price (NOK/kWh)\n22:00,06:00,0.85\n06:00,22:00,1.40\n")
    assert main(["inspect", *log, "--timezone", "Europe/Oslo", "--prices", str(tariff)]) == 0
    out = capsys.readouterr().out
    assert "from 2024-02-01T18:00:00+01:00 to 2024-02-02T06:00:00+01:00" in out
    assert "by clock time, in 2 periods." in out


def test_a_table_of_power_is_recognised(tmp_path, capsys):
    path = tmp_path / "power.csv"
    path.write_text("user,power_kw\na,7.4\nb,\n")
    assert main(["inspect", str(path)]) == 0
    assert "2 rows, a power for 1 users" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--column", "lod=x"], "Did you mean 'load'"),
        (["--unit", "energy=kWh"], "two values"),
        (["--timezone", "Oslo"], "not a time zone"),
        (["--unit", "price=ct/kWh"], "no --prices FILE"),
    ],
)
def test_a_wrong_flag_exits_with_status_2_and_a_message(log, capsys, more, message):
    assert main(["inspect", *log, *more]) == 2
    assert message in capsys.readouterr().err


def test_the_flags_for_prices_leave_the_base_load_alone(tmp_path, capsys):
    load, prices = tmp_path / "load.csv", tmp_path / "prices.csv"
    load.write_text("a,b,kW\n00:00,01:00,1\n12:00,13:00,2\n")
    prices.write_text("c;d;area;x;y\n06:00;07:00;N;1,234;3\n06:00;07:00;S;2,345;4\n")
    flags = ["--prices", str(prices), "--column", "price=x", "--unit", "price=NOK/MWh"]
    flags += ["--price-where", "area=S", "--price-decimal", ","]
    both = ["--base-load", str(load), "--column", "time=a", "--column", "price_time=d"]
    assert main(["inspect", *flags, *both, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["prices"]["unit"], found["prices"]["dated"]) == ("NOK/kWh", False)
    assert "The time is 'd'." in found["prices"]["choices"]
    assert "The time is 'a'." in found["base_load"]["choices"]
    assert main(["inspect", *flags, "--column", "time=c"]) == 0
    assert "'x' is in NOK/MWh, as asked" in capsys.readouterr().out
