import dataclasses
import json
import math
import shutil
import sys
import tomllib
import types

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpdist import Budget, BudgetError, InputError, Solver, StepSchedule, hookimpl, registry
from dpdist._config import toml
from dpdist.execution import DaskExecutor, LocalExecutor
from dpdist.schedules import Constant, InverseSqrt
from tests.toys import Recorder, caps_problem

# Files of this layout are in users' hands. Never edit it: add a version beside it.
VERSION_1 = """\
format_version = 1
epsilon = 0.5
delta = 1e-06
algorithm = "projected-gradient"
mechanism = { name = "gaussian" }
schedule = { name = "inverse-sqrt", scale = 1.5 }
rounds = 4
eta = 2.0
seed = 0
executor = { name = "local", chunk_rows = 7 }
progress = false
"""
EVERYTHING = Solver(
    0.5,
    delta=1e-6,
    algorithm="projected-gradient",
    mechanism="gaussian",
    schedule=InverseSqrt(1.5),
    rounds=4,
    eta=2,
    seed=0,
    executor=LocalExecutor(chunk_rows=7),
    progress=False,
)


class Steps(StepSchedule):
    def step(self, k):
        return 1.0


class Plain(Steps):
    def __init__(self, first, *, label=None, note="none"):
        self._first, self.label, self.note = first, label, note


@dataclasses.dataclass(frozen=True)
class Listed(Steps):
    steps: tuple[float, ...]


@attrs.frozen
class Tabled(Steps):
    steps: np.ndarray


@attrs.frozen
class Warmup(Steps):
    then: StepSchedule


class Made(Steps):
    def __init__(self, size):
        self.size = size


class Doubling(Steps):
    def __init__(self, scale=1.0):
        self.scale = 2 * scale


class Forgetful(Steps):
    def __init__(self, scale=1.0):
        self.half = scale / 2


@attrs.frozen
class Named(Steps):
    name: str = "first"


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    offers = {cls.__name__.lower(): cls for cls in (Plain, Listed, Tabled, Warmup, Doubling)}
    offers |= {"constant": Forgetful, "named": Named, "made": lambda size: Made(size)}
    module = types.ModuleType("extra")
    module.dpdist_schedules = hookimpl(lambda: offers)
    info = tmp_path / "extra-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[dpdist]\nextra = extra\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "extra", module)
    monkeypatch.setattr(registry, "_loaded", None)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "solver.toml"


def copies(solver, file):
    solver.save(file)
    assert tomllib.loads(file.read_text("utf-8")) == solver.to_dict()
    return [Solver.load(file), Solver.from_dict(json.loads(json.dumps(solver.to_dict())))]


@pytest.mark.parametrize("solver", [Solver(1 / 3), Solver(math.inf), EVERYTHING])
def test_a_round_trip_gives_an_equal_solver(solver, file):
    for copy in copies(solver, file):
        assert (copy, hash(copy), repr(copy)) == (solver, hash(solver), repr(solver))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_file_opens_and_solves_alike(file, encoding):
    file.write_text(VERSION_1, encoding)
    assert Solver.load(file) == EVERYTHING
    first, second = (each.solve(caps_problem()) for each in (Solver.load(file), EVERYTHING))
    np.testing.assert_array_equal(first.public.signals, second.public.signals)


def test_a_file_written_by_hand_needs_no_version(file):
    file.write_text('epsilon = "inf"\nexecutor = "local"\n[schedule]\nname = "constant"\nscale = 2')
    assert Solver.load(file) == Solver(math.inf, schedule=Constant(2), executor=LocalExecutor())


def test_the_given_dict_is_left_as_it_is():
    config = EVERYTHING.to_dict()
    Solver.from_dict(config)
    assert config == tomllib.loads(VERSION_1) | {"confidence": 0.95}


@pytest.mark.parametrize(
    "schedule",
    [
        Plain(np.float64(0.1), label={"a b": ['"\\\n\x7fε', True]}),
        Listed((1.0, 0.5)),
        Tabled(np.array([1.0, 0.5])),
        Warmup(Warmup(Plain(2))),
        Made(3),
        Forgetful(),
        Named(),
    ],
    ids=lambda schedule: type(schedule).__name__,
)
def test_a_plugin_comes_back_with_its_arguments(schedule, plugin, file):
    solver = Solver(1.0, schedule=schedule)
    for copy in copies(solver, file):
        assert copy == solver
        assert type(copy.schedule) is type(schedule)
        assert copy.to_dict() == solver.to_dict()
    assert not isinstance(schedule, Listed) or copy.schedule.steps == (1.0, 0.5)


def test_a_plugin_whose_name_is_taken_is_written_with_its_package(plugin):
    assert Solver(1.0, schedule=Forgetful()).to_dict()["schedule"] == {"name": "extra:constant"}


def test_solvers_that_differ_in_anything_are_unequal(tmp_path):
    options = [
        {},
        {"schedule": Plain(1)},
        {"schedule": Plain(2)},
        {"schedule": Made(1)},
        {"schedule": Tabled(np.ones(2))},
        {"schedule": Tabled(np.zeros(2))},
        {"keep": lambda _: 1},
        {"keep": lambda _: 2},
        *({"budget": Budget(1.0, path=path)} for path in (None, None, tmp_path / "a")),
        {"budget": Budget(1.0, path=tmp_path / "b")},
    ]
    assert len({Solver(1.0, **each) for each in options}) == len(options)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"keep": lambda _: None}, "holds a function"),
        ({"progress": lambda *_: None}, "holds a function"),
        ({"budget": Budget(1.0)}, "in memory"),
        ({"mechanism": Recorder()}, "No registered mechanism makes this Recorder"),
        ({"schedule": type("Child", (Constant,), {})()}, "No registered schedule"),
        ({"schedule": Warmup(Steps())}, "No registered schedule makes this Steps"),
        ({"schedule": Plain(lambda: 1)}, "argument first holds a function"),
        ({"schedule": Doubling()}, "a different schedule"),
        ({"schedule": Forgetful(3.0)}, "a different schedule"),
        ({"schedule": Named("second")}, "no argument called 'name'"),
    ],
)
def test_what_cannot_be_written_is_named_and_no_file_changes(options, reason, plugin, file):
    file.write_text(VERSION_1)
    solver = Solver(1.0, **options)
    for write in solver.to_dict, lambda: solver.save(file):
        with pytest.raises(InputError, match=f"{next(iter(options))} cannot be written.*{reason}"):
            write()
    assert file.read_text() == VERSION_1


def test_a_dask_client_cannot_be_written():
    client = object.__new__(pytest.importorskip("distributed").Client)  # never started
    client.close = lambda: None
    with pytest.raises(InputError, match=r"executor cannot be written.*Dask client"):
        Solver(1.0, executor=DaskExecutor(client)).to_dict()


def test_none_in_place_of_a_default_fits_a_dict_but_not_toml(plugin, file):
    solver = Solver(1.0, schedule=Plain(1, note=None))
    assert Solver.from_dict(solver.to_dict()).schedule.note is None
    with pytest.raises(InputError, match="note holds None"):
        solver.save(file)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"round": 3}, "option named 'round'. Did you mean 'rounds'"),
        ({"version": 1}, "Did you mean .*'format_version'"),
        ({3: 1}, "option named 3"),
        ({"algorithm": "miror-descent"}, "Did you mean 'mirror-descent'"),
        ({"mechanism": {"name": "gausian"}}, "Did you mean 'gaussian'"),
        ({"schedule": {"name": "constant", "scael": 1}}, "'scael'. Did you mean 'scale'"),
        ({"schedule": {"nmae": "constant"}}, "'nmae'.*needs a 'name'"),
        ({"schedule": {"name": "constant", "scale": "2"}}, "'constant'.*scale is '2'"),
        ({"schedule": "listed"}, "'listed' cannot be made.*'steps'"),
        ({"schedule": {"name": "os:system", "command": "true"}}, "no schedule named 'os:system'"),
        ({"schedule": ["constant"]}, "schedule is of type list"),
        ({"executor": "locl"}, "Did you mean 'local'"),
        ({"executor": {"name": "local", "chunk_row": 1}}, "Did you mean 'chunk_rows'"),
        ({"budget": {"paht": "a"}}, "Did you mean 'path'"),
        ({"budget": {"epsilon": 1.0}}, "needs a path"),
        ({"budget": 1.0}, "budget is 1.0"),
        ({"keep": "builtins.print"}, "keep is 'builtins.print'"),
        ({"format_version": 2, "novel": 1}, "Upgrade dpdist"),
        ({"format_version": True}, "Correct it"),
    ],
)
def test_a_mistake_is_named(config, message, plugin):
    with pytest.raises(InputError, match=message):
        Solver.from_dict({"epsilon": 1.0, **config})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "cannot be opened"),
        (b"", "epsilon is missing"),
        (b"epsilon = ", "not TOML"),
        (b"\xff\xfd", "not TOML"),
        (b"epsilon = nan", "epsilon is nan"),
        (b"epsilno = 1", "Did you mean 'epsilon'"),
    ],
)
def test_a_bad_file_is_named(data, message, file):
    if data is not None:
        file.write_bytes(data)
    with pytest.raises(InputError, match=f"solver.toml: .*{message}"):
        Solver.load(file)


def test_a_budget_keeps_its_charges_through_round_trips_and_copies(file, tmp_path):
    solver = Solver(0.25, rounds=2, budget=Budget(1.0, 1e-6, path=tmp_path / "spent.db"))
    found = copies(solver, file)
    (tmp_path / "elsewhere").mkdir()
    found.append(Solver.load(shutil.copy(file, tmp_path / "elsewhere")))
    for copy in found:
        assert copy == solver
        copy.solve(caps_problem())
    assert solver.budget.spent == (0.75, 0.0)


def test_a_relative_budget_is_beside_the_real_file_from_any_folder(file, tmp_path, monkeypatch):
    file.write_text('epsilon = 0.1\nbudget = "spent.db"')
    other = tmp_path / "other"
    other.mkdir()
    real, decoy = (Budget(1.0, path=folder / "spent.db") for folder in (tmp_path, other))
    (other / "link.toml").symlink_to(file)
    monkeypatch.chdir(other)
    assert {Solver.load(path).budget.path for path in ("../solver.toml", "link.toml")} == {
        real.path
    }
    assert Solver.from_dict({"epsilon": 0.1, "budget": "spent.db"}).budget.path == decoy.path


def test_opening_creates_no_budget_and_changes_no_total(file, tmp_path):
    path = tmp_path / "spent.db"
    Solver(0.1, budget=Budget(1.0, path=path)).save(file)
    with pytest.raises(BudgetError, match="does not hold epsilon = 2"):
        Solver.from_dict({"epsilon": 0.1, "budget": {"path": path, "epsilon": 2}})
    path.unlink()
    with pytest.raises(BudgetError, match="There is no budget at"):
        Solver.load(file)
    assert list(tmp_path.iterdir()) == [file]


def test_saving_replaces_a_solver_but_never_a_budget(file, tmp_path):
    budget = Budget(1.0, path=tmp_path / "spent.db")
    budget.charge(0.5)
    with pytest.raises(InputError, match="does not hold a solver"):
        Solver(1.0).save(budget.path)
    assert budget.spent == (0.5, 0.0)
    EVERYTHING.save(file)
    Solver(2.0).save(file)
    assert Solver.load(file) == Solver(2.0)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=6,
)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.text(), VALUES)
def test_python_s_own_parser_reads_back_any_value(key, value):
    assert tomllib.loads(toml._pair(key, value)) == {key: value}
