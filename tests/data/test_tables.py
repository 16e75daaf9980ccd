"""A table as people save it reads the same as a clean one, or is refused with the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastmesh.data import files, spelling
from fastmesh.data.files import DataError, DataWarning
from fastmesh.data.reading import read_like
from fastmesh.data.roles import read_training_table
from fastmesh.data.table import TableOptions

HEADER = "länge,b,c,kind\n"
BODY = "1.5,-2,3e2,rosé\n0.25,1234.5,6,red wine\n7,8,9.75,rosé\n1,2,3,red wine\n"
CLEAN = HEADER + BODY
X = [[1.5, -2, 300], [0.25, 1234.5, 6], [7, 8, 9.75], [1, 2, 3]]
LABELS = ["rosé", "red wine"] * 2
QUOTED = BODY.replace("rosé", '"rosé"').replace("red wine", '"red wine"')
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, quiet=True, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings():
            if quiet:
                warnings.simplefilter("ignore", DataWarning)
            return read_training_table(path, TableOptions(**options))

    return read


def each_line(form, text=CLEAN):
    return "".join(form.format(line) for line in text.splitlines())


FORMS = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "spaced thousands": GERMAN.replace("1234", "1\u00a0234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": each_line('"{}"\n', GERMAN).replace(";", '","'),
    "excel hint": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace("red wine", '"red wine"').replace(",", "   "),
    "title": "Wines of 2024\n\n" + CLEAN,
    "padded title": "Wines,,,\nexported,2024,,\n,,,\n" + CLEAN,
    "wordy title": "Wines: red, white, rosé, and, more\n" + CLEAN,
    "title with a year first": "2024\n" + CLEAN,
    "title as wide as the table": "Wines, red, white, rosé\n" + CLEAN,
    "no header": BODY,
    "title and no header": "Wines\n" + BODY,
    "blank rows": each_line("\n{}\n,,,\n  \n"),
    "stray spaces": CLEAN.replace(",rosé", ", rosé\u00a0", 1).replace("red wine", "red  wine ", 1),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "blank columns": each_line(",{},,\n"),
    "numbered header": "0,1,2,3\n" + BODY,
    "numpy, spaces": "# " + CLEAN.replace("red wine", '"red wine"').replace(",", " "),
    "numpy, comments": "# run 3 of 5\n#\n# " + CLEAN + "# the end\n",
    "numpy, a comment and no header": "# wines\n" + BODY,
    "r, write.table": '"länge" "b" "c" "kind"\n'
    + "".join(f'"{i}" {row}\n' for i, row in enumerate(QUOTED.replace(",", " ").splitlines(), 1)),
    "r, named rows": HEADER + "".join(f"w{i},{row}\n" for i, row in enumerate(BODY.splitlines())),
    "pandas, saved twice": ",Unnamed: 0,"
    + HEADER
    + "".join(f"{i},{i},{row}\n" for i, row in enumerate(BODY.splitlines())),
    "label first": "kind,länge,b,c\n"
    + "".join("{2},{0}\n".format(*row.rpartition(",")) for row in BODY.splitlines()),
    "row index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    data = read(FORMS[form])
    assert (data.x.tolist(), list(data.labels)) == (X, LABELS)
    if "header" not in form:
        assert data.columns.names == ("länge", "b", "c")


@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=2), min_size=4, max_size=9),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    st.booleans(),
)
def test_any_numbers_survive(read, rows, style, header):
    rows = [[0.5, 0.5], *rows]
    lines = [f"{a!r}~{b!r}~{'xy'[i % 2]}" for i, (a, b) in enumerate(rows)]
    text = "\n".join(["a~b~c"] * header + lines).replace(".", style[1]).replace("~", style[0])
    assert read(text).x.tolist() == rows


@given(st.text(alphabet='01.,;\t\n\r" ae-\0é', max_size=60))
def test_any_text_is_read_or_refused(read, text):
    try:
        data = read(text)
    except DataError:
        return
    assert np.isfinite(data.x).all()
    assert len(data.x) == len(data.labels)


def test_what_is_assumed_is_said(read):
    for form, message in {
        "cp1252": "read as cp1252",
        "title": "row 1",
        "row index": "column 1",
        "r, write.table": "column 1 has no name",
        "label first": "column 1 is the only one of text",
    }.items():
        with pytest.warns(DataWarning, match=message):
            read(FORMS[form], quiet=False)
    with pytest.warns(DataWarning, match="column 1 only counts the rows"):
        read("".join(f"{i},{i % 3},{i // 6}\n" for i in range(12)), quiet=False)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("sep", [",", "\t", " "])
@pytest.mark.parametrize("names", [None, ["a", "b", "c"]])
def test_what_pandas_writes(read, names, sep, index, rng):
    x, y = rng.normal(size=(12, 2)), np.arange(12) % 3  # so a class is named like its column
    frame = pd.DataFrame(x).assign(y=y).set_axis(names or range(3), axis=1)
    for options in [{}, {"index_label": False}]:
        data = read(frame.to_csv(sep=sep, index=index, **options))
        assert (data.x.tolist(), list(data.labels)) == (x.tolist(), list(map(str, y)))


def test_an_index_is_no_feature_when_columns_are_matched_by_place(tmp_path, rng):
    x = rng.normal(size=(5, 3))
    for index in (True, False):
        pd.DataFrame(x).to_csv(tmp_path / "new.csv", index=index)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            data = read_like(tmp_path / "new.csv", TableOptions(), (3,), None, labelled=False)
        assert data.x.tolist() == x.tolist()


def test_truth_values_are_numbers_and_stay_labels(read):
    data = read("a,b,y\nTrue,FALSE,True\nFalse,TRUE,False\n")
    assert (data.x.tolist(), list(data.labels)) == ([[1, 0], [0, 1]], ["True", "False"])


def in_code_page(words, page):
    rows = "".join(f"{i}.5,{word}\n" for i, word in enumerate(2 * words.split()))
    return f"a,kind\n{rows}".encode(page)


@pytest.mark.parametrize(
    "words",
    ["grün weiß Größe", "crème pâté à bière", "niño azúcar", "maçã limões", "rød blå", "5µm °C"],
)
def test_western_words_are_read(read, words):
    assert list(read(in_code_page(words, "cp1252")).labels) == 2 * words.split()


def test_a_euro_sign_is_no_pickle(read):
    assert read(("€" + CLEAN[5:]).encode("cp1252")).columns.names[0] == "€"


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("gbk", "猫 狗"),
        ("gbk", "红色 蓝色 绿色"),
        ("big5", "貓 狗"),
        ("cp932", "長さ 幅 りんご みかん"),
        ("cp949", "고양이 개"),
        ("cp1251", "м ж"),
        ("cp1251", "длина ширина высота вид кошка собака птица"),
        ("cp1250", "kočka pes"),
        ("cp1250", "červená bílá"),
        ("cp1250", "żółty biały"),
        ("cp1250", "mięso koń"),
        ("cp1250", "fehér zöld szőlő"),
        ("cp1253", "γάτα σκύλος"),
        ("cp1254", "kırmızı yeşil"),
        ("cp1255", "חתול כלב"),
        ("cp1257", "žalia raudona"),
        ("cp850", "grün weiß"),
        ("mac-roman", "café thé"),
    ],
)
def test_other_code_pages_are_read_right_or_asked_about(read, page, words):
    content, expected = in_code_page(words, page), 2 * words.split()
    assert list(read(content, encoding=page).labels) == expected
    try:
        outcome = list(read(content).labels)
    except DataError as error:
        outcome = "--encoding" in str(error)
    assert outcome in (expected, True)


def test_options_settle_what_the_file_cannot(read):
    russian = CLEAN.replace("rosé", "розовое").replace("ä", "a").encode("cp1251")
    assert read(russian, encoding="cp1251").labels[0] == "розовое"
    doubtful = "a;b\n1,234;x\n5,678;y\n"
    assert read(doubtful, decimal=",").x.tolist() == [[1.234], [5.678]]
    assert read(doubtful, decimal=".").x.tolist() == [[1234], [5678]]
    assert read("400,410,420\n1,2,0\n1,2,1\n3,4,0\n", header=True).columns.names == ("400", "410")
    assert read(CLEAN, label="b", ignore=("kind",)).x.tolist() == np.array(X)[:, ::2].tolist()
    assert list(read(BODY, label="1", ignore=("4",), header=False).labels) == [
        "1.5",
        "0.25",
        "7",
        "1",
    ]
    assert list(read("1,3.0\n2,3\n3,007\n4,3e+00\n").labels) == ["3", "3", "007", "3"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("7,8", "7,"), r"row 4, column 2 \('b'\): the cell is empty"),
        (CLEAN.replace("7,8", "7,n/a"), r"row 4, column 2 \('b'\): 'n/a' is not a finite number"),
        (CLEAN.replace("7,8", "7,nan"), "row 4, column 2.*'nan'"),
        (CLEAN.replace("7,8", "7,1e999"), "row 4, column 2.*'1e999'"),
        (CLEAN.replace("7,8", "7,1_0"), "row 4, column 2.*'1_0'"),
        (CLEAN.replace("9.75", "9,75"), "row 4, column 5.*outside the table"),
        (CLEAN.replace("9.75,rosé", "9.75"), r"row 4, column 4 \('kind'\): the label is empty"),
        (CLEAN.replace("1.5,-2,3e2", "NA,NA,NA"), "row 2, column 1"),
        (CLEAN.replace(",rosé", ',"rosé', 1), "row 2, column 4.*quote"),
        ("x" + BODY, "row 1, column 1.*--header"),
        ("5,,,\n" + BODY, "row 1, column 2: the cell is empty"),
        (GERMAN.replace("9,75", "9.75"), "row 4, column 3.*decimal mark"),
        (CLEAN.replace("red wine", "rosé"), "column 4.*every row has the class 'rosé'"),
        (CLEAN.replace(",c,", ",b,"), "row 1, column 3.*this name too"),
        ("a;b\n1,234;x\n5,678;y\n", r"row 2, column 1.*'1,234'.*--decimal"),
        ("400,410,420\n1,2,0\n1,2,1\n3,4,0\n", "row 1, column 3.*--header or --no-header"),
        ("a,b,c\nx,1,2\ny,3,4\n", "row 2, column 1.*--label"),
        (CLEAN.encode().replace(b"9.75,r", b"9.75,\xe9"), "row 4 is not utf-8"),
        ("0,1,2,3\n5,1,2,3\n1,0,2,0\n", "row 1, column 4.*--header or --no-header"),
        (HEADER, "no rows of data"),
        ("1\n2\n", "only one"),
        (" \n\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"\x80\x04\x95", "pickle"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.SIZE_LIMIT + 1)
    with pytest.raises(DataError, match="past the limit of 1 GiB"):
        read_training_table(tmp_path / "huge.csv", TableOptions())


def test_text_stays_text_in_a_spreadsheet():
    for text in ["=1+1", "+A1", "-a", "@SUM(A1)", "007", "1-2", "1e5", "MARCH1", "1.10", "9" * 20]:
        assert spelling.for_spreadsheet(text) == "'" + text
    for text in ["cat", "7", "-1", "0.5", "a=b", "7up", "marble 2"]:
        assert spelling.for_spreadsheet(text) == text


@pytest.mark.parametrize(
    ("trained", "header", "expected"),
    [
        ("Größe,b", "B,GRÖSSE,Y", [2, 1]),
        ("t,T", "T,t,y", [2, 1]),
        ("t,b", "T,t,b,y", [2, 3]),
        ("ab,c", "AB,Ab,c,y", "no column 'ab'"),
        ("ab,Ab", "AB,c,y", "no column 'ab', 'Ab'"),
        ("a,b", "A,A,b,y", "an earlier column has this name too"),
    ],
)
def test_names_match_in_any_case_that_leaves_no_doubt(trained, header, expected, read, tmp_path):
    like, path = read(f"{trained},y\n1,2,p\n3,4,q\n").columns, tmp_path / "new.csv"
    row = ",".join(map(str, range(1, header.count(",") + 1)))
    path.write_text(f"{header}\n{row},p\n", "utf-8")
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            read_like(path, TableOptions(), (2,), like, labelled=True)
    else:
        assert read_like(path, TableOptions(), (2,), like, labelled=True).x.tolist() == [expected]
