import copy
import itertools
import math
import os
import pickle
import random
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from fractions import Fraction

import pytest

from dpdist import Sensitivity, Solver
from dpdist.errors import BudgetError, InputError, PluginError
from dpdist.mechanisms import Gaussian, Laplace
from dpdist.privacy import gate, ledger
from dpdist.privacy.budget import Budget
from tests.mechanisms.test_gaussian import true_delta
from tests.toys import Caps, caps_problem, quick_steering

# Files of this layout are in users' hands. Never edit it: add a version beside it.
VERSION_1 = """
PRAGMA application_id = 1685087330;
PRAGMA user_version = 1;
CREATE TABLE budget (id TEXT, epsilon TEXT, delta TEXT, checksum TEXT);
CREATE TABLE charges (number INTEGER PRIMARY KEY, time TEXT, epsilon TEXT, delta TEXT);
INSERT INTO budget VALUES ('00112233445566778899aabbccddeeff', '2', '1/1000000',
    '09a4759be26bb0f1e6f81f3c33f4b093aaa56a9060c39ec000d96a262218e046');
INSERT INTO charges VALUES (1, '2026-01-01T12:00:00+00:00', '1/10', '0');
INSERT INTO charges VALUES (2, '2026-01-02T12:00:00+00:00', '1/2', '1/10000000');
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork or file modes")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my budget?#%41.db"  # characters that mean something in a URI


@pytest.fixture(params=["memory", "file"])
def budget(request, path):
    return Budget(1.0, 1e-6, path=path if request.param == "file" else None)


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def start(code, path):
    prelude = "import os, sys\nfrom dpdist import Budget, BudgetError\npath = sys.argv[1]\n"
    command = [sys.executable, "-uc", prelude + code, str(path)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_ten_tenths_fill_it_exactly(budget):
    for _ in range(10):
        budget.charge(0.1, 1e-7)
    assert (budget.spent, budget.remaining) == ((1.0, 1e-6), (0.0, 0.0))
    with pytest.raises(BudgetError):
        budget.charge(5e-324)


@pytest.mark.parametrize("parts", [3, 11, 365])
def test_equal_parts_fill_it_exactly(parts):
    budget = Budget(1.0)
    for _ in range(parts):
        budget.charge(1 / parts)
    assert budget.remaining == (0.0, 0.0)


TOTALS = [(1.0, 1e-6), (0.1, 3e-9), (1.1, 0.0), (math.log(3), 2.0**-30)]


@pytest.mark.parametrize(
    ("total", "parts"), [*itertools.product(TOTALS, [3, 7, 11, 30, 365]), (TOTALS[-1], 10_000)]
)
def test_any_total_takes_its_last_equal_part_and_no_more(total, parts):
    budget = Budget(*total)
    for _ in range(parts):
        budget.charge(total[0] / parts, total[1] / parts)
    assert all(
        0 <= left <= 1e-15 * each for left, each in zip(budget.remaining, total, strict=True)
    )
    assert all(spent <= each for spent, each in zip(budget.spent, total, strict=True))
    for charge in (1e-13 * total[0], 0.0), (0.0, 1e-13 * total[1] or 5e-324):
        with pytest.raises(BudgetError):
            budget.charge(*charge)


@pytest.mark.parametrize("which", [0, 1])
def test_no_run_of_tiny_charges_gets_past_the_allowance_for_rounding(which):
    rng = random.Random(0)
    for _ in range(30):
        budget, accepted = Budget(0.5, 0.5), Fraction(0)
        for size in [0.5 - 3e-14 * rng.random(), *(10 ** -rng.uniform(13, 17) for _ in range(200))]:
            with suppress(BudgetError):
                budget.charge(*[size * (which == index) for index in range(2)])
                accepted += Fraction(size)
        assert budget.remaining[which] == 0
        assert accepted <= Fraction(1, 2) * (1 + Fraction(11, 10**15))


def test_a_file_that_rounding_filled_adds_up_to_its_total(path):
    for _ in range(7):
        Budget(0.1, path=path).charge(0.1 / 7)
    with closing(sqlite3.connect(path)) as connection:
        charges = connection.execute("SELECT epsilon FROM charges").fetchall()
    assert sum(Fraction(charge) for (charge,) in charges) == Fraction(1, 10)
    with pytest.raises(BudgetError):
        Budget.open(path).charge(5e-324)


@quick_steering()
@pytest.mark.parametrize("size", [None, "noisy"])
@pytest.mark.parametrize(("mechanism", "delta"), [("laplace", 0.0), ("gaussian", 1e-6)])
def test_solves_fill_a_budget_in_equal_parts(mechanism, delta, size):
    budget = Budget(0.1, delta)
    solver = Solver(0.1 / 7, delta=delta / 7, mechanism=mechanism, rounds=2, budget=budget)
    problem = caps_problem(Caps(Sensitivity.clipped(l1=2.0)), size=size)
    for _ in range(7):
        solver.solve(problem)
    with pytest.raises(BudgetError):
        solver.solve(problem)


@pytest.mark.parametrize("epsilon", [1e-4, 0.1 / 7, 30.0])
@pytest.mark.parametrize("delta", [1e-30, 1e-6 / 7, 0.999])
def test_gaussian_noise_is_private_at_a_little_less_than_its_charge(epsilon, delta):
    multipliers = [each * gate._MARGIN for each in Gaussian().calibrate(epsilon, delta, [0.4, 0.6])]
    less = 1 - 1e-11
    assert true_delta(epsilon * less, multipliers) <= delta * less


def test_a_plugin_s_accounting_may_pass_a_total_by_the_stated_factor_and_no_more():
    def solve(excess):
        class Stingy(Laplace):
            def calibrate(self, epsilon, delta, shares):
                return super().calibrate(epsilon * (1 + excess), delta, shares)

        Solver(1.0, mechanism=Stingy(), rounds=2, budget=budget).solve(caps_problem())

    budget = Budget(1.0)
    with pytest.raises(PluginError, match="composes to"):
        solve(1.1e-12)
    solve(0.9e-12)
    assert budget.spent == (1.0, 0.0)


def test_what_remains_can_always_be_charged():
    rng = random.Random(0)
    for _ in range(300):
        budget = Budget(1.0)
        budget.charge(rng.random() * 10 ** -rng.randrange(20))
        budget.charge(*budget.remaining)
        assert budget.remaining[0] < 1e-15


@pytest.mark.parametrize("charge", [(0.6, 0), (0.1, 2e-6), (math.inf, 0), (0.1, math.inf)])
def test_an_overspend_is_refused_and_charges_nothing(budget, charge):
    budget.charge(0.5)
    with pytest.raises(BudgetError):
        budget.charge(*charge)
    assert budget.spent == (0.5, 0.0)


@pytest.mark.parametrize("charge", [(-0.1, 0), (0.1, -1e-9), (math.nan, 0), (0, math.nan), ("1",)])
def test_a_charge_that_is_no_amount_is_refused(budget, charge):
    with pytest.raises(InputError):
        budget.charge(*charge)
    assert budget.spent == (0.0, 0.0)


@pytest.mark.parametrize("total", [(0,), (-1,), (math.inf,), (math.nan,), (1, 1), (1, -1e-9)])
def test_a_bad_total_is_refused_before_a_file_is_made(total, path):
    with pytest.raises(InputError):
        Budget(*total, path=path)
    assert not path.exists()


def test_threads_never_overspend(budget):
    def attempt(_):
        try:
            budget.charge(0.02)
        except BudgetError:
            return False
        return True

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert sum(pool.map(attempt, range(120))) == 50
    finally:
        sys.setswitchinterval(interval)
    assert budget.spent == (1.0, 0.0)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_the_same_budget(budget, duplicate):
    duplicate(budget).charge(0.75)
    assert budget.spent == (0.75, 0.0)


def test_only_a_budget_in_a_file_pickles(path):
    with pytest.raises(BudgetError, match="path="):
        pickle.dumps(Budget(1.0))
    budget = Budget(1.0, path=path)
    pickle.loads(pickle.dumps(budget)).charge(0.75)
    assert budget.spent == (0.75, 0.0)


@posix
def test_a_fork_shares_a_file_and_cannot_spend_from_memory(path):
    code = """
memory, stored = Budget(1.0), Budget(1.0, path=path)
if os.fork() == 0:
    stored.charge(0.25)
    try:
        memory.charge(1.0)
    except BudgetError:
        print("refused")
    os._exit(0)
os.wait()
memory.charge(1.0)
print(stored.spent)
"""
    assert start(code, path).communicate()[0] == "refused\n(0.25, 0.0)\n"


def test_processes_that_race_to_create_and_charge_lose_nothing(path):
    code = """
print("ready")
input()
budget = Budget(1.0, path=path)
for _ in range(30):
    try:
        budget.charge(0.02)
        print("paid")
    except BudgetError as error:
        assert "overspend" in str(error)
"""
    processes = [start(code, path) for _ in range(3)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * 3
    for process in processes:
        print(file=process.stdin, flush=True)
    assert sum(process.communicate()[0].count("paid") for process in processes) == 50
    assert [process.returncode for process in processes] == [0] * 3
    assert Budget.open(path).spent == (1.0, 0.0)


def test_a_killed_process_loses_no_charge_that_it_had_made(path):
    process = start("b = Budget(1e9, path=path)\nwhile True:\n b.charge(1)\n print('paid')", path)
    output = "".join(process.stdout.readline() for _ in range(10))
    process.kill()
    with process:
        paid = (output + process.stdout.read()).count("paid")
    budget = Budget.open(path)
    assert 10 <= paid <= budget.spent[0] <= paid + 1
    budget.charge(1)  # no lock is left behind


def test_a_crash_in_the_middle_of_a_write_keeps_the_earlier_charges(path):
    Budget(1.0, path=path).charge(0.25)
    before = path.read_bytes()
    code = """
import sqlite3
connection = sqlite3.connect(path)
connection.execute("PRAGMA cache_size = 1")  # so that the unfinished write reaches the file
connection.executemany("INSERT INTO charges VALUES (NULL, ?, '0', '0')", [("x" * 999,)] * 999)
os._exit(1)
"""
    start(code, path).communicate()
    assert path.read_bytes() != before
    assert Budget.open(path).spent == (0.25, 0.0)


def test_a_version_1_file_opens_and_takes_charges(path):
    run_sql(path, VERSION_1)
    budget = Budget.open(path)
    assert (budget.epsilon, budget.delta, budget.spent) == (2.0, 1e-6, (0.6, 1e-7))
    budget.charge(0.4)
    assert Budget(2.0, 1e-6, path=path).remaining == (1.0, 9e-7)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(b""), "is empty or"),
        (lambda p: p.write_text("epsilon,delta\n1,0\n" * 20), "cannot be used"),
        (lambda p: p.write_bytes(p.read_bytes()[:5000]), "cannot be used"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b"3/4", b"1/4")), "damaged"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b"3/4", b"\xff/4")), "cannot be used"),
        (lambda p: run_sql(p, "DELETE FROM charges"), "damaged"),
        (lambda p: run_sql(p, "DELETE FROM budget"), "damaged"),
        (lambda p: run_sql(p, "DROP TABLE charges"), "cannot be used"),
        (lambda p: run_sql(p, "PRAGMA application_id = 7"), "not a dpdist budget"),
        (lambda p: run_sql(p, "PRAGMA user_version = 2"), "Upgrade dpdist"),
    ],
)
def test_a_damaged_file_is_an_error_and_is_left_as_it_is(path, damage, message):
    budget = Budget(1.0, path=path)
    budget.charge(0.75)
    damage(path)
    before = path.read_bytes()
    for use in lambda: budget.charge(0.1), lambda: Budget(1, path=path), lambda: Budget.open(path):
        with pytest.raises(BudgetError, match=message):
            use()
    assert path.read_bytes() == before


def test_a_file_deleted_or_replaced_while_open_is_an_error(path):
    budget = Budget(1.0, path=path)
    backup = path.read_bytes()
    budget.charge(0.75)
    path.write_bytes(backup)
    with pytest.raises(BudgetError, match="replaced"):
        budget.charge(0.75)
    path.unlink()
    with pytest.raises(BudgetError, match="is gone"):
        budget.charge(0.75)
    assert not path.exists()
    Budget(1.0, path=path)
    with pytest.raises(BudgetError, match="replaced"):
        budget.charge(0.75)


@pytest.mark.parametrize("total", [(2.0, 0.0), (0.5, 0.0), (1.0, 1e-6)])
def test_a_total_cannot_be_changed(path, total):
    Budget(1.0, path=path).charge(0.25)
    with pytest.raises(BudgetError, match="cannot be changed"):
        Budget(*total, path=path)
    assert Budget.open(path).remaining == (0.75, 0.0)


def test_a_wrong_path_is_named_and_nothing_is_created(tmp_path):
    with pytest.raises(BudgetError, match="no budget at"):
        Budget.open(tmp_path / "typo")
    with pytest.raises(BudgetError, match="cannot be created"):
        Budget(1.0, path=tmp_path / "typo" / "budget")
    with pytest.raises(BudgetError, match="cannot be used"):
        Budget(1.0, path=tmp_path)
    with pytest.raises(InputError, match="path"):
        Budget(1.0, path=3)
    assert not list(tmp_path.iterdir())


def test_a_locked_file_is_an_error_after_a_wait(path, monkeypatch):
    monkeypatch.setattr(ledger, "_PATIENCE_SECONDS", 0.01)
    budget = Budget(1.0, path=path)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(BudgetError, match="locked"):
            budget.charge(0.5)
    assert budget.spent == (0.0, 0.0)


def test_a_relative_path_outlasts_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    budget = Budget(1.0, path="budget")
    monkeypatch.chdir(tmp_path.parent)
    budget.charge(0.5)
    assert Budget.open(tmp_path / "budget").spent == (0.5, 0.0)


@posix
@pytest.mark.parametrize("hard_links", [True, False])
def test_the_file_is_for_its_owner_alone_and_nothing_is_left_beside_it(
    path, hard_links, monkeypatch
):
    def refuse(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    Budget(1.0, path=path).charge(0.5)
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(path.parent.iterdir()) == [path]
