import re
from pathlib import Path

import pytest

from dpdist import InputError
from dpdist.cli import main
from dpdist.testing import new_plugin
from dpdist.testing._scaffold.write import KINDS
from tests.testing.installing import command, install, run

TUTORIAL = Path(__file__).parents[3] / "docs" / "plugin-tutorial.md"
OTHERS = {kind: f"my-{kind}" for kind in KINDS if kind != "constraint-set"}
PACKAGES = {"constraint-set": "dpdist-water-tank", **OTHERS}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A package of each kind as generated, and the tutorial's as its reader leaves it."""
    root = tmp_path_factory.mktemp("plugins")
    assert main(["new-plugin", "dpdist-water-tank", "--directory", str(root)]) == 0
    for kind, name in OTHERS.items():
        assert main(["new-plugin", name, "--kind", kind, "--directory", str(root)]) == 0
    backup = new_plugin("nightly-backup", root)
    for path, code in re.findall(r":caption: (\S+)\n\n(.*?)```", TUTORIAL.read_text("utf-8"), re.S):
        assert (backup / path).exists()
        (backup / path).write_text(code, "utf-8")
    tests = backup / "tests" / "test_nightly_backup.py"
    sample = re.compile(r"def sample\(rng\):\n(?:    .*\n)+")
    tests.write_text(sample.sub(sample.search(TUTORIAL.read_text("utf-8"))[0], tests.read_text()))
    install(root / "site", *(root / name for name in PACKAGES.values()), backup)
    return root / "site"


def test_the_packages_are_listed(site):
    listing = command(site, "plugins")
    assert "water-tank (dpdist-water-tank 0.1.0)\n  constraint sets: water-tank\n" in listing
    for kind, name in OTHERS.items():
        assert f"{name} ({name} 0.1.0)\n  {kind}s: {name}\n" in listing
    assert re.search(r"```text\n(.*?)```", TUTORIAL.read_text("utf-8"), re.S)[1] in listing


@pytest.fixture(scope="module")
def pytest_output(site):
    """What the tests of all the packages print, from one run with the generated settings."""
    folders = [site.parent / name for name in (*PACKAGES.values(), "nightly-backup")]
    options = ["-v", "-rP", "--rootdir", site.parent, "-c", folders[0] / "pyproject.toml"]
    return run(site, "-m", "pytest", *options, *folders, cwd=site.parent)


@pytest.mark.parametrize("kind", KINDS)
def test_a_generated_package_passes_its_own_tests(pytest_output, kind):
    file = f"test_{PACKAGES[kind].replace('-', '_')}.py"
    assert f"{file}::test_conforms[pickles] PASSED" in pytest_output
    assert f"{file}::test_is_registered PASSED" in pytest_output


def test_the_tutorial_ends_with_a_short_plugin_that_passes_its_tests(site, pytest_output):
    assert len((site / "nightly_backup" / "__init__.py").read_text().splitlines()) < 30
    assert "test_nightly_backup.py::test_conforms[other-units] PASSED" in pytest_output


def readme_code(site, kind):
    readme = (site.parent / PACKAGES[kind] / "README.md").read_text()
    return re.search(r"```python\n(.*?)```", readme, re.S)[1]


@pytest.fixture(scope="module")
def printed(site, tmp_path_factory):
    """What each script prints. They share one process, which saves importing dpdist for each."""
    check = "assert np.allclose(result.private.aggregate, [500, 900, 1200, 700], atol=400)"
    scripts = {"audit": AUDIT, "comparison": COMPARISON, "configured": CONFIGURED}
    for kind in KINDS:
        seeded = readme_code(site, kind).replace("epsilon=1.0", "epsilon=1.0, seed=0")
        scripts[kind] = seeded + check
    code = f"for script in {list(scripts.values())!r}: exec(script, {{}}); print(end='\\f')"
    output = run(site, "-c", code, cwd=tmp_path_factory.mktemp("scripts"))
    return dict(zip(scripts, output.split("\f")[:-1], strict=True))


@pytest.mark.parametrize("kind", KINDS)
def test_a_generated_readme_solves_with_the_component_by_name(site, printed, kind):
    assert f'"{PACKAGES[kind].removeprefix("dpdist-")}"' in readme_code(site, kind)
    assert "whole record" in printed[kind]


AUDIT = """
from dpdist import Problem, Sensitivity, Solver, Users
from dpdist.problems import Box, Tracking
from dpdist.testing import audit

def with_one_user_at(level):
    limits = {"lower": [[level], [0.0]], "upper": [[level], [1.0]]}
    users = Users(Box(clip=Sensitivity.clipped(l1=1.0)), limits, counts=[1, 999])
    return Problem(Tracking([500.0]), users)

solver = Solver(1.0, algorithm="my-algorithm", rounds=2)
print(audit(solver, with_one_user_at(-1.0), with_one_user_at(1.0), runs=300))
"""


def test_an_installed_algorithm_passes_the_audit(printed):
    assert 0.2 < float(printed["audit"]) <= 1.0


COMPARISON = """
from dpdist import Problem, Solver, Users
from dpdist.problems import Box, Tracking
from dpdist.tuning import compare

users = Users(Box(delta=1.0), {"upper": [[1.0, 2.0]]}, counts=[1000])
solvers = [Solver(1.0), Solver(1.0, algorithm="my-algorithm")]
found = compare(solvers, Problem(Tracking([1500.0, 500.0]), users), runs=3)
assert found.suboptimality[1].max() < 0.01
print(found)
"""


def test_an_installed_algorithm_appears_in_a_comparison(printed):
    assert "algorithm=my-algorithm" in printed["comparison"]


CONFIGURED = """
from dpdist import Solver, registry

solver = Solver.from_dict({"epsilon": 1, "algorithm": {"name": "my-algorithm", "first_step": 0.5}})
assert solver.algorithm == registry.algorithms["my-algorithm"](0.5)
for each in solver, Solver(1, algorithm="my-algorithm", mechanism="my-mechanism"):
    each.save("solver.toml")
    assert Solver.load("solver.toml") == each
print(solver.to_dict()["algorithm"])
"""


def test_an_installed_algorithm_is_configured_by_name_and_saved(printed):
    assert printed["configured"] == "{'name': 'my-algorithm', 'first_step': 0.5}\n"


def test_a_generated_package_is_clean_whatever_its_name(tmp_path):
    folders = [new_plugin(name, tmp_path) for name in ("My_Set2", "dpdist-a-b")]
    for kind in KINDS:
        (tmp_path / kind).mkdir()
        folders += [new_plugin(name, tmp_path / kind, kind=kind) for name in ("x", "w" * 40)]
    rules = "B,C4,E,F,I,NPY,PT,RUF,SIM,UP,W"
    assert "passed" in run(tmp_path, "-m", "ruff", "check", "--select", rules, *folders)
    run(tmp_path, "-m", "ruff", "format", "--check", *folders)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((name, "cannot name") for name in ("", "9lives", "a b", "a--b", "a-", "../a", "a.b")),
        *((name, "cannot name") for name in ("größe", "a\n", "w" * 41, "dpdist-9", None)),
        *((name, "shadow the module") for name in ("json", "NumPy", "dpdist", "winreg")),
        *((name, "reserved") for name in ("class", "none", "sensitivity", "row-error")),
        ("python-dateutil", "is installed"),
        *((name, "already uses") for name in ("ev-charging", "dpdist-box", "general")),
    ],
)
def test_a_bad_name_is_refused_and_nothing_is_written(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        new_plugin(name, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("peak", "objectives", "Did you mean 'objective'"),
        ("peak", "../objective", "no kind of plugin"),
        ("tracking", "objective", "already uses"),
        ("laplace", "mechanism", "already uses"),
        ("constant", "schedule", "already uses"),
        ("mirror-descent", "algorithm", "already uses"),
        ("objective", "objective", "reserved"),
        ("step-schedule", "schedule", "reserved"),
        ("SLOTS", "constraint-set", "reserved"),
    ],
)
def test_a_bad_kind_or_a_name_that_its_kind_has_taken_is_refused(name, kind, message, tmp_path):
    with pytest.raises(InputError, match=message):
        new_plugin(name, tmp_path, kind=kind)
    assert not list(tmp_path.iterdir())


def test_an_existing_folder_is_left_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["new-plugin", "rain-barrel"]) == 0
    assert "cd rain-barrel" in capsys.readouterr().out
    Path("rain-barrel/README.md").write_text("mine")
    assert main(["new-plugin", "rain-barrel"]) == 2
    assert "rain-barrel already exists" in capsys.readouterr().err
    assert Path("rain-barrel/README.md").read_text() == "mine"


def test_a_missing_directory_is_named(tmp_path):
    with pytest.raises(InputError, match="nowhere is not a folder"):
        new_plugin("rain-barrel", tmp_path / "nowhere")


def test_a_failed_write_leaves_no_half_package(tmp_path, monkeypatch):
    def full(*args, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "touch", full)
    with pytest.raises(OSError, match="No space"):
        new_plugin("rain-barrel", tmp_path)
    assert not list(tmp_path.iterdir())
