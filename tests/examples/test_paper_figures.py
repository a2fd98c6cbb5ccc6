import numpy as np
import pytest
from PIL import Image

from examples import paper_figures


def test_one_command_draws_four_figures_with_the_papers_shapes(tmp_path, capsys):
    paper_figures.main(["--runs", "1", "--out", str(tmp_path)])
    for number in (1, 2, 3, 4):
        with Image.open(tmp_path / f"paper-figure-{number}.png") as image:
            assert len(image.getcolors()) > 20
    lines = capsys.readouterr().out.splitlines()
    by_step, by_rounds, by_epsilon = (
        [float(point.split(":")[1]) for point in lines[index].split(",")] for index in (3, 5, 7)
    )
    assert 0 < np.argmin(by_step) < len(by_step) - 1
    assert 0 < np.argmin(by_rounds) < len(by_rounds) - 1
    assert by_epsilon == sorted(by_epsilon, reverse=True)


def test_a_case_file_replaces_the_fleet_and_the_step_follows_the_households(tmp_path):
    case = paper_figures.generated_case() | {"households": 200_000}
    np.savez(tmp_path / "case.npz", **case)
    experiment = paper_figures.Experiment(np.load(tmp_path / "case.npz"), runs=1)
    step = experiment.solve(0.1, 1, c=10, seed=0).public.settings.steps[0]
    assert step / (100_000 * experiment.objective.lipschitz) == pytest.approx(10 * 200_000)


@pytest.mark.parametrize(
    ("name", "message"),
    [("partial.npz", "no array named"), ("text.npz", "not a usable"), ("gone.npz", "No such")],
)
def test_a_bad_case_file_is_named(name, message, tmp_path, capsys):
    np.savez(tmp_path / "partial.npz", energy=[1.0])
    (tmp_path / "text.npz").write_text("max_rate,energy")
    with pytest.raises(SystemExit, match="2"):
        paper_figures.main([str(tmp_path / name), "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
