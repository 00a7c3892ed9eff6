import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import gtd_lpd as gl
from gtd_lpd.results.plots import draw_values
from tests.results.pages import COLUMN, NAME, WORD, Page, panels


def test_a_comparisons_names_and_labels_stay_text(found, tmp_path):
    found.report(tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert "svg" in page.tags and not page.tags & {"script", "a", "i", "u", "link"}
    for text in NAME, found.to_dict()["answer"], "not covered", "<i>", "one_step=True":
        assert text in page.text
    assert len(page.images) == 2  # none for the policy that is not covered
    assert all(COLUMN in image and WORD in image for image in page.images)


@pytest.mark.usefixtures("no_matplotlib")
def test_a_report_holds_every_printed_summary(found, tmp_path):
    found.report(tmp_path / "a.html")
    text = "".join(Page(tmp_path / "a.html").text.split())
    for shown in found, *found.results.values():
        title, _, body = str(shown).partition("\n  ! ")[0].partition("\n")
        assert "".join(f"{title}.{body}".split()) in text


@pytest.mark.usefixtures("no_matplotlib")
def test_the_charts_marks_stand_where_its_axis_says(found, tmp_path):
    result = found.results[NAME]
    result.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    ticks = np.array(re.findall(r'<text x="(.*?)%" y="10">(.*?)<', page), float)
    marks = re.search(r'x1="(\S*)%" x2="(\S*)%" y1="50%"[^<]*<circle cx="(\S*)%"', page).groups()
    read = np.polyval(np.polyfit(*ticks.T, 1), np.array(marks, float))
    assert read == pytest.approx([*result.start_interval, result.start_value], abs=1e-3)


def test_a_comparisons_plot(found, tmp_path):
    top, bottom = found.plot(tmp_path / "a.png").axes
    assert top.get_yticklabels()[-1].get_text() == "novel (not covered)"
    assert len(bottom.get_yticklabels()) == 3 and (tmp_path / "a.png").stat().st_size


def test_a_plot_finds_a_font_for_unusual_letters(tmp_path):
    # Matplotlib ships a font with this letter, but warns that its usual one lacks it.
    name, rng = "\N{SCRIPT SMALL G}", np.random.default_rng(0)
    log = {name: rng.integers(2, size=200), "reward": rng.normal(size=200)}
    result = gl.evaluate_transitions(log, one_step=True, columns={"obs": name})
    assert result.plot(tmp_path / "a.png").axes[0].get_xlabel() == name


@pytest.mark.parametrize("size", [1, 3])
def test_plots_side_by_side_share_their_scale(size):
    rng = np.random.default_rng(0)
    obs, action = rng.integers(2, size=(1000, size)), rng.integers(2, size=1000)
    log = {"obs": obs, "action": action, "reward": rng.normal(10 * action + obs[:, 0])}
    results = list(gl.compare_policies(log, {"on": lambda o: 1}, one_step=True).results.values())
    panels = [Figure().subplots() for _ in results]
    draw_values(panels, results)
    scales = [axes.get_ylim() if size == 1 else axes.collections[0].get_clim() for axes in panels]
    assert scales[0] == scales[1] and scales[0][0] < 6 and scales[0][1] > 10.5
    assert len({(axes.get_xlabel(), axes.get_ylabel(), axes.get_xlim()) for axes in panels}) == 1


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("format_*/*.npz")), ids=lambda path: path.stem
)
def test_results_of_earlier_versions_give_plots_and_reports(path, tmp_path, request):
    result = gl.load(path)
    assert panels(result)[0].has_data()
    # Pictures are slow to draw, so one file of each format has them.
    if not (drawn := path == min(path.parent.glob("*.npz"))):
        request.getfixturevalue("no_matplotlib")
    result.report(tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert f"worth {str(result).split('start value')[1].split()[0]} per" in page.text
    assert len(page.images) == 3 * drawn


def test_an_evaluations_report_repeats_its_run(tmp_path):
    result = gl.evaluate_policy("CartPole-v1", "random", n_steps=2000, features="tile", prior=2)
    result.report(tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert f"{result.start_value:.4g}" in page.text and len(page.images) == 4
    call = page.text[page.text.index("gl.evaluate_policy") :].partition("\n)")[0] + ")"
    assert eval(call).start_value == result.start_value


@pytest.mark.usefixtures("no_matplotlib")
def test_the_intervals_need_no_matplotlib(found, tmp_path):
    found.results["novel"].report(tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert "circle" in page.tags and not page.images
    assert "the log lacks" in page.text and "gtd-lpd[plot]" in page.text


@pytest.mark.usefixtures("no_matplotlib")
def test_only_a_report_is_replaced_and_only_by_a_whole_one(found, tmp_path, monkeypatch):
    ours, theirs = tmp_path / "ours.html", tmp_path / "theirs.html"
    theirs.write_text("<!DOCTYPE html>\n<html>mine")
    with pytest.raises(ValueError, match="not a report"):
        found.report(theirs)
    found.results["logged"].report(ours)
    found.report(ours)
    before = ours.read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        found.results["logged"].report(ours)
    assert ours.read_bytes() == before and theirs.read_text().endswith("mine")
    assert len(list(tmp_path.iterdir())) == 2
