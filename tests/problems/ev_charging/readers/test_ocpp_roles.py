import re

import pandas as pd
import pytest

from dpdist import InputError
from dpdist.problems.ev_charging.readers import read_sessions


def log(columns, /, **options):
    size = len(next(iter(columns.values())))
    stays = {"start": "2025-01-15 18:00", "end": "2025-01-16 06:00", "kWh": range(5, 5 + size)}
    return read_sessions(pd.DataFrame(stays | columns), **options)


@pytest.mark.parametrize(
    ("columns", "connector", "transaction"),
    [
        ({"connectorId": [1, 2], "transactionId": [7, 8]}, "connectorId", "transactionId"),
        ({"Port Number": [1, 2], "Session ID": [7, 8]}, "Port Number", ""),
        ({"Connector": ["Type 2", "CCS"], "Transaction ID": ["a-1", "a-2"]}, "", ""),
        ({"Connector": [3, 3], "Connector no": [1, 2]}, "Connector no", ""),
        ({"Connector ID": [1, 2], "Socket ID": [2, 1]}, "", ""),
        ({"Connector type": [2, 2], "Transaction fee": [1, 2]}, "", ""),
    ],
)
def test_a_column_is_taken_only_if_its_name_and_its_cells_fit(columns, connector, transaction):
    read = log(columns)
    assert (read.format.columns.connector, read.format.columns.transaction) == (
        connector,
        transaction,
    )
    assert ("connector" in read.sessions) == bool(connector)


def test_the_transaction_can_be_the_sessions_id_too():
    sessions = log({"Transaction ID": [7, 8]}, columns={"session": "Transaction ID"}).sessions
    assert (list(sessions["session"]), list(sessions["transaction"])) == (["7", "8"], [7, 8])


def test_a_column_can_be_named_or_set_aside():
    read = log(
        {"Side": [2], "Transaction": [7]}, columns={"connector": "Side", "transaction": None}
    )
    assert list(read.sessions["connector"]) == [2]
    assert "transaction" not in read.sessions


def test_with_a_format_a_bad_cell_loses_its_own_number_and_nothing_else(tmp_path):
    log({"Connector": [1]}).format.save(tmp_path / "format.toml")
    cells = ["2", "2.0", "", "0", "-1", "1.5", "1,000", "CCS", "2147483648", "9" * 400]
    read = log({"Connector": cells}, format=tmp_path / "format.toml")
    assert list(read.sessions["connector"].fillna(0)) == [2, 2] + [0] * 8
    assert read.to_dict()["notes"] == {"unusable connector": {"rows": 7, "lines": [*range(4, 11)]}}


def test_a_format_from_before_these_roles_opens_and_one_that_lost_a_line_does_not(tmp_path):
    path, text = tmp_path / "format.toml", str(log({"user": ["ann"]}).format)
    path.write_text(re.sub(r"(?m)^(connector|transaction) = .*\n", "", text))
    assert "connector" not in log({"user": ["bo"], "Connector": [2]}, format=path).sessions
    path.write_text(re.sub(r"(?m)^connector = .*\n", "", text))
    with pytest.raises(InputError, match="lacks 'connector'"):
        log({"user": ["bo"]}, format=path)
