"""Files as people save them read like the clean one, or fail with a row and a column."""

import codecs
import re

import numpy as np
import pytest

from gtd_lpd.data import Transitions, read_transitions

HEADER = "episode,obs_0,obs_1,action,reward,next_obs_0,next_obs_1,terminated,truncated\n"
BODY = (
    "0,0.5,-1.25,1,1234.5,0.75,2,false,false\n"
    "0,0.75,2,0,-1,1e-3,3,true,false\n"
    "1,0.25,4,1,0,0.125,5,false,true\n"
)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
WANTED = Transitions(
    obs=[[0.5, -1.25], [0.75, 2], [0.25, 4]],
    actions=[1, 0, 1],
    rewards=[1234.5, -1, 0],
    next_obs=[[0.75, 2], [0.001, 3], [0.125, 5]],
    terminated=[0, 1, 0],
    truncated=[0, 0, 1],
)


def each_line(change, text=CLEAN):
    return "".join(change(i, line) + "\n" for i, line in enumerate(text.splitlines()))


def with_note(note):
    return each_line(lambda i, line: f"{line},{note if i else 'note'}")


SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": with_note("Zoë").encode("cp1252"),
    "shift-jis": with_note("報酬").encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": each_line(lambda _, s: '"' + s.replace(";", '","') + '"', EUROPEAN),
    "sep line": "sep=;\n" + EUROPEAN,
    "upper case": CLEAN.upper(),
    "words in header": HEADER.replace("_", " ").title() + BODY,
    "padding": CLEAN.replace(",", " , "),
    "digits as flags": CLEAN.replace("true", "1").replace("false", "0.0"),
    "german flags": CLEAN.replace("true", "WAHR").replace("false", "FALSCH"),
    "typographic minus": CLEAN.replace(",-", ",\u2212"),
    "empty rows": each_line(lambda _, line: f"{line}\n\n,,,,,,,,\n  "),
    "title": 'State, action and "reward log\nExported,2024-01-02\n\n' + CLEAN,
    "index column": each_line(lambda i, line: f"{i - 1 if i else ''},{line}"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": HEADER + BODY.replace("\n", ",\n"),
    "reversed columns": each_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "line break in a cell": with_note('"two\nlines"'),
    "other names": "Episode ID,state[0],state[1],act,rew,state[0]',state[1]',terminal,timeout\n"
    + BODY,
    "counting from one": HEADER.replace("_1", "2").replace("_0", "1") + BODY,
    "one label spelled twice": CLEAN.replace("\n0,0.75", "\n0.0,0.75"),
}


@pytest.mark.parametrize("name", SAME)
def test_reads_like_the_clean_file(read, assert_same, name):
    data = read(SAME[name])
    assert_same(data, WANTED)
    assert data.actions.dtype == np.int64


BROKEN = [
    (CLEAN.replace("1234.5", ""), "row 2, column 'reward': is empty"),
    (CLEAN.replace("-1.25", "NaN"), "row 2, column 'obs_1': is empty or NaN"),
    (CLEAN.replace("1e-3", "inf"), "row 3, column 'next_obs_0': must be finite"),
    (CLEAN.replace(",-1,", ",#DIV/0!,"), "row 3, column 'reward': '#DIV/0!' is not a number"),
    (CLEAN.replace("1234.5", "(1.5)"), "row 2, column 'reward': '(1.5)' is not a number"),
    (CLEAN.replace("true,false", "2,false"), "row 3, column 'terminated': must be true, false"),
    (CLEAN.replace("true,false", ",false"), "row 3, column 'terminated': is empty"),
    (CLEAN.replace("\n1,", "\n,"), "row 4, column 'episode': is empty"),
    ("Title\n\n" + CLEAN.replace("\n1,0.25", "\n\n1,x"), "row 7, column 'obs_0': 'x'"),
    (with_note('"a\nb"').replace("0.25,4", "x,4"), "row 6, column 'obs_0': 'x'"),
    (CLEAN[:-12], "row 4: the row ends before column 'terminated'"),
    (CLEAN.replace("1234.5", "1234,5"), "row 2: the row does not end at column 'truncated'"),
    (with_note("").replace("1234.5", "1234,5"), "row 2: the row does not end at column 'note'"),
    (with_note("a").replace("false,false,a", 'false,false,"a'), "row 2: a quote is out of place"),
    (EUROPEAN.replace("0,25", "0.25"), "row 4, column 'obs_0': '0.25' has another decimal mark"),
    (EUROPEAN.replace("1234,5", "1.234.567"), "row 2, column 'reward': '1.234.567' is ambiguous"),
    (CLEAN + "Total,1.5,4.75,2,1233.5,0.876,10,1,1\n", "row 5, column 'episode': 'Total' marks"),
    (CLEAN + CLEAN, "row 5, column 'obs_0': 'obs_0' is not a number"),
    (BODY + CLEAN, "row 1: this looks like a step"),
    (BODY, "found no header"),
    (HEADER, "has no steps"),
    ("", "is empty"),
    (CLEAN.encode("utf-16")[:-1], "row 4: this is not utf-16 text"),
    (CLEAN.replace("reward", "gain"), "no column for reward among 'episode', 'obs_0'"),
    (CLEAN.replace("episode", "Reward"), "columns 1 ('Reward') and 5 ('reward') could both be"),
    (CLEAN.replace(",obs_1", ",obs_0"), "columns 2 ('obs_0') and 3 ('obs_0') could both be obs"),
    (CLEAN.replace("episode", "state"), "could both be obs; choose with the columns option"),
    (CLEAN.replace("obs_1", "obs_2"), "have a gap"),
    (CLEAN.replace("next_obs_1", "other"), "do not match the next_obs columns 'next_obs_0'"),
]


@pytest.mark.parametrize(("content", "message"), BROKEN, ids=[message for _, message in BROKEN])
def test_a_broken_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(ValueError, match=r"log\.csv.*" + re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_decimal_settles_an_ambiguous_number(read, cell, point, comma):
    text = f"obs;action;reward;terminated;truncated\n0;0;{cell};1;0\n"
    with pytest.raises(ValueError, match=r"row 2, column 'reward'.*ambiguous; pass decimal"):
        read(text)
    assert read(text, decimal=".").rewards == [point]
    assert read(text, decimal=",").rewards == [comma]


def test_a_stated_decimal_mark_is_enforced(read):
    with pytest.raises(ValueError, match=r"'0\.5' is not .* with a decimal comma"):
        read(CLEAN, decimal=",")


def test_encoding_lets_a_legacy_name_be_mapped(read, assert_same):
    content, columns = CLEAN.replace("reward", "награда").encode("cp1251"), {"reward": "награда"}
    with pytest.raises(ValueError, match="pass encoding"):
        read(content, columns=columns)
    assert_same(read(content, columns=columns, encoding="cp1251"), WANTED)


@pytest.mark.parametrize(("mark", "option"), [(":", ":"), ("\t", "tab"), ("\t", "\\t")])
def test_delimiter(read, assert_same, mark, option):
    assert_same(read(CLEAN.replace(",", mark), delimiter=option), WANTED)


def test_columns_maps_names_lists_and_stems(read, assert_same):
    text = "run,x,v,u,R,s2_x,s2_v,over,timeout\n" + BODY
    columns = {"obs": ["x", "v"], "next_obs": ["s2_x", "s2_v"], "action": "u", "reward": "r"}
    assert_same(read(text, columns=columns | {"terminated": "over", "episode": "run"}), WANTED)
    assert_same(read(CLEAN.replace(",obs_", ",s"), columns={"obs": "s"}), WANTED)


def test_reordering_obs_but_not_next_obs_is_refused(read):
    with pytest.raises(ValueError, match="list both"):
        read(CLEAN, columns={"obs": ["obs_1", "obs_0"]})


def test_numbered_columns_are_in_numeric_order(read):
    numbers = sorted(map(str, range(12)))
    header = ",".join(f"obs_{n}" for n in numbers)
    data = read(f"{header},action,reward,terminated,truncated\n{','.join(numbers)},0,0,1,0")
    assert data.obs.tolist() == [list(range(12))]


@pytest.mark.parametrize(
    ("cell", "wanted"),
    [
        ("3", 3),
        ("3.000e+00", 3),
        ("9007199254740993", 2**53 + 1),
        ("3.5", 3.5),
        ("[ 0.5 -1. \n 2e-1]", [0.5, -1.0, 0.2]),
        ("[0.5, 1]", [0.5, 1.0]),
        ("(14, 10, False)", [14, 10, 0]),
        ("[np.float32(0.5), np.float32(2.0)]", [0.5, 2.0]),
    ],
)
def test_observations_in_a_cell(read, cell, wanted):
    data = read(f'obs,action,reward,terminated,truncated\n"{cell}",0,0,1,0')
    np.testing.assert_array_equal(data.obs, np.array([wanted]), strict=True)
    assert data.layout.discrete.all() == (data.obs.dtype == np.int64)


@pytest.mark.parametrize(
    ("cell", "message"),
    [("[1 2 3]", "holds 3 numbers"), ("[1 ...]", "is not"), ("1", "not a list")],
)
def test_a_broken_list_in_a_cell(read, cell, message):
    with pytest.raises(ValueError, match=f"row 3, column 'obs': .*{message}"):
        read(f"obs,action,reward,terminated,truncated\n[1 2],0,0,0,0\n{cell},0,0,1,0")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"rewrd": "r"}}, "each key of columns must be one of"),
        ({"columns": {"reward": ["a", "b"]}}, "must be one name"),
        ({"columns": {"reward": "gain"}}, "names 'gain', which is not among"),
        ({"columns": ["reward"]}, "columns must map"),
        ({"encoding": "klingon"}, "encoding must name"),
        ({"delimiter": ";;"}, "delimiter must be one"),
        ({"decimal": ";"}, "decimal must be one of"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(CLEAN, **options)


def test_bad_sources(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no file .*absent\.csv"):
        read_transitions(tmp_path / "absent.csv")
    (tmp_path / "log.pkl").touch()
    with pytest.raises(ValueError, match=r"must be one of '\.csv'.*got '\.pkl'"):
        read_transitions(tmp_path / "log.pkl")
    with pytest.raises(TypeError, match=r"source must be a path.*got list"):
        read_transitions([1])
