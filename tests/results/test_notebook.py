import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import gtd_lpd as gl
from tests.results.pages import NAME, Page


def test_a_notebook_shows_the_summary_with_no_extras(found, monkeypatch):
    for extra in "matplotlib", "pandas":
        monkeypatch.setitem(sys.modules, extra, None)
    log = gl.read_transitions({"obs": ["<b>", "x"], "reward": [0, 1]}, one_step=True)
    for shown in found, found.results["novel"], log:
        page = Page(markup := shown._repr_html_())
        assert "".join(page.text.split()) == "".join(str(shown).replace("  ! ", "").split())
        assert page.tags <= {"div", "strong", "p", "table", "tr", "th", "td", "pre"}
        assert "color" not in markup and "background" not in markup
    with pytest.raises(ImportError, match=r"to_frame needs pandas.*'logs' extra"):
        found.to_frame()


def test_printing_needs_no_templates():
    code = "import sys, gtd_lpd; str(gtd_lpd.load(sys.argv[1])); print('jinja2' in sys.modules)"
    saved = Path(__file__).parent / "format_2/ratios.npz"
    assert subprocess.check_output([sys.executable, "-c", code, saved], text=True) == "False\n"


def test_html_spells_out_control_characters(found):
    result = replace(found.results["logged"], diagnostics=("\x1b[2J\u202e<b>",))
    assert r"\x1b[2J\u202e<b>" in Page(result._repr_html_()).text


def test_a_comparisons_frame_has_a_row_for_each_policy(found):
    frame = found.to_frame()
    assert list(frame.index) == [NAME, "logged", "novel", "<a href=x>"]
    best, gap = frame.loc[NAME], found.difference(NAME, "logged")
    assert (best.start_value_low, best.start_value_high) == found.results[NAME].start_interval
    assert (best.difference, best.difference_low, best.difference_high) == (
        gap.value,
        *gap.interval,
    )
    assert list(frame[frame.better].index) == [NAME] and not frame.worse.any()
    assert frame.covered.tolist() == [True, True, False, False]
    assert frame.start_value.isna().tolist() == frame.error.notna().tolist() == [0, 0, 0, 1]


def test_evaluations_frames_stack_into_numeric_columns(found):
    results = [found.results[NAME], gl.load(Path(__file__).parent / "format_2/ratios.npz")]
    frame = pd.concat([result.to_frame() for result in results])
    assert frame.start_value.tolist() == [result.start_value for result in results]
    assert frame.doubly_robust.iloc[1] == results[1].estimates["doubly_robust"].value
    assert frame.noise.isna().tolist() == [False, True]
    assert {dtype.kind for dtype in frame.dtypes} == set("bif")
