import sys
import textwrap

import pytest

from dpdist import InputError, Solver, registry
from dpdist.mechanisms import Laplace
from dpdist.schedules import Constant, InverseSqrt

GOOD = """
    import dpdist

    class Steady(dpdist.StepSchedule):
        def step(self, k):
            return {step}

    @dpdist.hookimpl
    def dpdist_schedules():
        return {{{name!r}: Steady}}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a distribution out as an installer would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_loaded", None)
    names = []

    def install(name, source, entry=None, extra=""):
        names.append(name)
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[dpdist]\n{entry or name} = {name}\n{extra}")

    yield install
    for name in names:
        sys.modules.pop(name, None)


def problems(distribution):
    return "".join(
        " ".join(plugin.problems)
        for plugin in registry.plugins()
        if plugin.distribution == distribution
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import no_such_module", "ModuleNotFoundError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("def (", "SyntaxError"),
        ("", "offers nothing"),
        ("def dpdist_schedules(): return {}", "Put @dpdist.hookimpl"),
        ("import dpdist\n@dpdist.hookimpl\ndef dpdist_schedule(): ...", "'dpdist_schedules'?"),
        ("import dpdist\n@dpdist.hookimpl\ndef dpdist_schedules(x): ...", "PluginValidationError"),
        ("import dpdist\n@dpdist.hookimpl\ndef dpdist_schedules(): 1 / 0", "ZeroDivisionError"),
        ("import dpdist\n@dpdist.hookimpl\ndef dpdist_schedules(): return [1]", "a list"),
        ("import dpdist\n@dpdist.hookimpl\ndef dpdist_schedules(): return {'a': int}", "subclass"),
    ],
)
def test_a_broken_plugin_is_reported_and_harms_no_other(install, source, message):
    install("aardvark", source)
    install("zebra", GOOD.format(name="steady", step=3.0))
    assert message in problems("aardvark")
    assert problems("zebra") == problems("dpdist") == ""
    assert Solver(1.0, schedule="steady").schedule.step(1) == 3.0


def test_unreadable_metadata_harms_no_other(install):
    install("aardvark", "", extra="not an entry point\n")
    assert "cannot be read" in problems("aardvark")
    assert registry.mechanisms["laplace"] is Laplace


def test_no_plugin_shadows_a_built_in(install):
    install("aardvark", GOOD.format(name="constant", step=3.0))
    assert registry.schedules["constant"] is Constant
    assert "dpdist also offers 'constant'" in problems("aardvark")
    assert problems("dpdist") == ""
    assert registry.schedules["aardvark:constant"]().step(1) == 3.0


def test_a_contested_name_must_be_qualified(install):
    install("aardvark", GOOD.format(name="steady", step=3.0))
    install("zebra", GOOD.format(name="steady", step=4.0))
    with pytest.raises(InputError, match="'aardvark:steady' or 'zebra:steady'"):
        registry.schedules["steady"]
    assert dict(registry.schedules)["zebra:steady"]().step(1) == 4.0


def test_a_repeated_entry_point_name_drops_nothing(install):
    install("aardvark", GOOD.format(name="steady", step=3.0), entry="schedules")
    assert {"steady", "constant"} <= set(registry.schedules)
    assert "also has an entry point named 'schedules'" in problems("aardvark")


def test_a_plugin_may_look_built_ins_up_while_it_loads(install):
    source = textwrap.dedent(GOOD.format(name="steady", step=3.0))
    install("aardvark", source + "dpdist.Solver(1.0, mechanism='laplace')")
    assert problems("aardvark") == ""


def test_an_unknown_name_gets_close_matches_and_points_at_broken_plugins(install):
    install("aardvark", "import no_such_module")
    with pytest.raises(KeyError, match=r"Did you mean 'inverse-sqrt'.*aardvark"):
        registry.schedules["inverse_sqrt"]
    assert "inverse_sqrt" not in registry.schedules
    assert registry.schedules["inverse-sqrt"] is InverseSqrt


@pytest.mark.parametrize("look", ["name", "listing", "plugins"])
def test_a_plugin_that_is_installed_after_a_look_up_is_found(install, look):
    before = registry.plugins()
    install("zebra", GOOD.format(name="steady", step=3.0))
    if look == "listing":
        assert "steady" in list(registry.schedules)
    if look == "plugins":
        assert [each.name for each in registry.plugins() if each not in before] == ["zebra"]
    assert Solver(1.0, schedule="steady").schedule.step(1) == 3.0


def test_a_plugin_loads_once_what_it_lacked_is_installed(install, tmp_path):
    install("zebra", "import zebras_need\n" + textwrap.dedent(GOOD.format(name="steady", step=3.0)))
    assert "steady" not in registry.schedules
    (tmp_path / "zebras_need.py").touch()
    assert registry.schedules["steady"]().step(1) == 3.0
    assert problems("zebra") == ""


@pytest.mark.parametrize("line", ["{}", "import sys; sys.path.append({!r})"])
def test_a_late_editable_install_is_found_through_its_own_pth_file(install, tmp_path, line):
    registry.plugins()
    install("zebra", GOOD.format(name="steady", step=3.0))
    (tmp_path / "checkout").mkdir()
    (tmp_path / "zebra.py").rename(tmp_path / "checkout" / "zebra.py")
    (tmp_path / "zebra.pth").write_text(line.format(str(tmp_path / "checkout")))
    with pytest.raises(InputError, match="restart Python"):
        registry.schedules["steady"]
    (tmp_path / "zebra-1.0.dist-info" / "RECORD").write_text("zebra.pth,,\n")
    assert registry.schedules["steady"]().step(1) == 3.0


def test_a_plugin_may_look_an_unknown_name_up_while_it_loads(install):
    source = textwrap.dedent(GOOD.format(name="steady", step=3.0))
    install("aardvark", source + "assert 'nothing' not in dpdist.registry.schedules")
    assert problems("aardvark") == ""
