import gzip
import io
import sqlite3
import warnings
import zipfile
from contextlib import closing

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jfm import limits
from jfm.errors import InputError, JfmWarning
from jfm.io.export import write_csv
from jfm.io.tables.table import ReadOptions, read_table

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

CLEAN = "plot,year,dbh_cm\n007,2001,24.638\n146777737010478,2006,1250.5\nÉté,2011,\n"
NAMES = ("plot", "year", "dbh_cm")
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"plot": str})


def assert_clean(table):
    assert table.ids("plot").tolist() == ["007", "146777737010478", "Été"]
    assert table.years("year").tolist() == [2001, 2006, 2011]
    np.testing.assert_array_equal(table.numbers("dbh_cm", required=False), [24.638, 1250.5, np.nan])


SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1250", "1.250"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "stated separator": "sep=;\n" + SEMICOLONS,
    "spaces": CLEAN.replace(",", " , "),
    "aligned by spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "header in words": CLEAN.replace("plot,year,dbh_cm", "PLOT,Year ,DBH (cm)"),
    "title": "Cruise of 2011,,\nPlot,12\n\n" + CLEAN,
    "comments": '# by crew 2, "north\n' + CLEAN.replace("\n146", '\n# rain, "heavy\n146'),
    "header behind a #": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "short row": CLEAN.replace("2011,", "2011"),
    "row of units": CLEAN.replace("dbh_cm\n", "dbh\n,(yr),(cm)\n"),
    "row of dashes": CLEAN.replace("dbh_cm\n", "dbh_cm\n-,-,-\n"),
    "unit in cells": CLEAN.replace("24.638", "24.638 cm"),
    "repeated header": CLEAN.replace("\nÉté", "\nplot,year,dbh_cm\nÉté"),
    "row names of R": "plot,year,dbh_cm\n"
    + "".join(f"{n},{row}\n" for n, row in enumerate(CLEAN.split()[1:], 1)),
    "whole id with an exponent": CLEAN.replace("146777737010478", "1.46777737010478E+14"),
    **{
        f"missing as {word}": CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "#N/A", ".", "-", "-9999")
    },
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_cells(write, way):
    assert_clean(read_table(write(SAVED[way]), expect=NAMES))


def test_typed_formats_give_the_same_cells(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    FRAME.to_parquet(tmp_path / "a.parquet")
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        FRAME.to_sql("trees", database, index=False)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/trees.csv", CLEAN)
        archive.writestr("__MACOSX/data/._trees.csv", "junk")
    for source in (FRAME, FRAME.set_index("plot"), *tmp_path.iterdir()):
        assert_clean(read_table(source, expect=NAMES))


def test_rows_are_lines_of_the_file_across_blocks(write):
    text = 'Title\n\nplot,note\n1,"two\nlines"\n\n' + "".join(f"{n},x\n" for n in range(2, 45_000))
    table = read_table(write(text), expect=["plot", "note"])
    assert table.rows[:2].tolist() == [4, 7]
    assert table.rows[-1] == text.count("\n")
    np.testing.assert_array_equal(table.numbers("plot"), np.arange(1, 45_000))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"])
@pytest.mark.parametrize("header", ["site", "место"])
def test_wide_unicode_in_any_script_needs_no_flag(write, encoding, header):
    table = read_table(write(f"{header},dbh_cm\nСосновка,31.5\nЕль,20.1\n".encode(encoding)))
    assert table.text(header).tolist() == ["Сосновка", "Ель"]


@pytest.mark.parametrize(
    "text", ["\0" + CLEAN, CLEAN.replace("\n", "\0" * 12 + "\n")], ids=["stray", "padding"]
)
def test_zero_bytes_do_not_make_a_file_utf_16(write, text):
    assert_clean(read_table(write(text)))


def test_code_pages_are_never_guessed_in_silence(write):
    with pytest.warns(JfmWarning, match="cp1252.*Été"):
        assert_clean(read_table(write(CLEAN.encode("cp1252"))))
    russian = write("plot,n\nСосновка,1\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"row 2.*--encoding"):
        read_table(russian)
    assert read_table(russian, options=ReadOptions(encoding="cp1251")).text("plot")[0] == "Сосновка"
    with pytest.raises(InputError, match=r"row 5.*not UTF-8"):
        read_table(write(CLEAN.encode() + b"\xe9,2012,1\n"))


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("a;b\n1;1,234\n", 1234, 1.234),
        ("a;b\n1;1.234\n", 1.234, 1234),
        ("a\tb\n1\t1.234\n2\t980\n", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_needs_the_option(write, text, point, comma):
    with pytest.raises(InputError, match=r"row 2, column b.*--decimal"):
        read_table(write(text)).numbers("b")
    for mark, expected in (("point", point), ("comma", comma)):
        assert read_table(write(text), options=ReadOptions(decimal=mark)).numbers("b")[0] == expected


@pytest.mark.parametrize(
    "date",
    [
        "2020-07-20",
        "2020/7/20",
        "20/07/2020",
        "7/20/20",
        "20.07.2020",
        "20 Jul 2020",
        '"July 20, 2020"',
        "20-Jul-20",
        "20200720",
        "44032",
        "2020-07-20T08:30:00Z",
    ],
)
def test_dates(write, date):
    assert read_table(write(f"plot,date\n1,{date}\n")).years("date")[0] == pytest.approx(2020 + 201 / 366)


def test_an_ambiguous_date_needs_the_option(write):
    path = write("plot,date\n1,01/02/2021\n")
    with pytest.raises(InputError, match="--date-order"):
        read_table(path).years("date")
    for order, day in (("dmy", 31), ("mdy", 1)):
        assert read_table(path, options=ReadOptions(date_order=order)).years("date")[0] == 2021 + day / 365


@pytest.mark.parametrize("rounded", ["1.07E+14", "1.46778e+14", "107000000000000", "1.2345678901234568e+16"])
def test_rounded_ids_are_refused(write, rounded):
    with pytest.raises(InputError, match=r"row 3, column plot.*rounded"):
        read_table(write(f"plot,n\n1E5,1\n{rounded},1\n")).ids("plot")


def test_ids_keep_what_tells_them_apart(write):
    assert read_table(write("a,n\n12.0,1\n13.0,1\n")).ids("a").tolist() == ["12", "13"]
    tags = ["12", "12.0", "12.1", "12.10", "1E5"]
    assert read_table(write("a,n\n" + ",1\n".join(tags) + ",1")).ids("a").tolist() == tags
    with pytest.warns(JfmWarning, match="P1, p1"):
        read_table(write("a,n\nP1,1\np1,1\n")).ids("a")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n1,2,5\n", "row 3: 3 cells"),
        ("a,b\n7,2,5\n9,3,5\n", "row 2: 3 cells"),
        ('a,b\n1,"2\n3,4\n5,6\n', "row 2: a quote"),
        ('a,b,c\n1,2,"\n3,4,"\n', "row 2: a quote"),
        ("a,b\n1,inf\n", "row 2, column b: 'inf' is not a number"),
        ("a,b\n1,2 in\n", "'2 in' is not a number"),
        ("a,b\n1,\n", "row 2, column b: the value is missing"),
        ("a,b,B\n1,2,3\n", "2 columns named b"),
        ("a,c\n1,2\n", "no column b.*--column b="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated or damaged"),
        (b"PK\x03\x04 cut short", "truncated or damaged"),
        (b"PAR1 cut short", "truncated or damaged"),
        (b"SQLite format 3\0" + b"x" * 200, "truncated or damaged"),
        (b"\xd0\xcf\x11\xe0 old", "old or password-protected Excel"),
        (b"x" * (2 * limits.MAX_LINE_BYTES), "a line of over"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_faults_are_named(write, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        table = read_table(write(content))
        table.numbers(table.require("b"))


@pytest.mark.parametrize(
    ("text", "message", "plots"),
    [
        ("plot,n\nA,1\nB,2\nTotal,3\n", "row 4: a row of totals", ["A", "B"]),
        ("plot,n\nA,1\n#2,2\n", "row 3 was read as data", ["A", "#2"]),
        ("plot,n,\nA,1,5\n", "row 2: cells to the right", ["A"]),
    ],
)
def test_doubtful_rows_get_a_warning(write, text, message, plots):
    with pytest.warns(JfmWarning, match=message):
        assert read_table(write(text)).ids("plot").tolist() == plots


@pytest.mark.parametrize("header", [",<5,>5", "stage,<5,>5", "<5,>5", "<5,>5,", "Oak,,\nYear,2011,\n,<5,>5"])
def test_a_matrix_with_any_corner(write, header):
    table = read_table(write(f"{header}\n<5,0.1,2\n>5,0.3,0.4\n"))
    assert table.headers[1:] == table.text(table.columns[0]).tolist() == ["<5", ">5"]
    assert [table.numbers(col).tolist() for col in table.columns[1:]] == [[0.1, 0.3], [2, 0.4]]


def test_stages_named_like_units_are_data(write):
    assert read_table(write("stage,fate\nC,F\nA,B\n")).text("stage").tolist() == ["C", "A"]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the cruise"])
    for name in ("north", "south"):
        sheet = book.create_sheet(name)
        sheet.append(["plot", "dbh_cm"])
        sheet.append([7, 1.234 if name == "north" else 2])
        sheet["A2"].number_format = "000"
    book.save(path := tmp_path / "cruise.xlsx")
    with pytest.raises(InputError, match=r"north, south\. Choose one with --sheet"):
        read_table(path, expect=NAMES)
    table = read_table(path, options=ReadOptions(sheet="North", decimal="comma"))
    assert (table.ids("plot")[0], table.numbers("dbh_cm")[0]) == ("007", 1.234)


def test_a_number_that_a_workbook_holds_as_text_may_be_ambiguous(tmp_path):
    pd.DataFrame({"plot": [1, 2, 3], "n": [360, "1.662", 1.234]}).to_excel(
        path := tmp_path / "a.xlsx", index=False
    )
    with pytest.raises(InputError, match=r"row 3, column n.*--decimal"):
        read_table(path).numbers("n")
    assert read_table(path, options=ReadOptions(decimal="comma")).numbers("n").tolist() == [360, 1662, 1.234]


def test_a_mapped_column_outranks_one_of_that_name(write):
    table = read_table(write("dbh_cm,Diam\n1,2\n"), options=ReadOptions(columns={"dbh_cm": "diam"}))
    assert table.numbers("dbh_cm")[0] == 2


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_UNPACKED_BYTES", "MAX_ROWS", "MAX_COLUMNS"])
def test_limits(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="over the limit of 2"):
        read_table(write(gzip.compress(CLEAN.encode())))


def test_formulas_stay_text_and_are_read_back(tmp_path):
    names = ["=1+1", "+A", "-B", "@C", "<b>", "-5"]
    write_csv(pd.DataFrame({"=plot": pd.Categorical(names), "n": -1.5}), path := tmp_path / "out.csv")
    first = [line.split(",")[0] for line in path.read_text().splitlines()]
    assert first == ["'=plot", "'=1+1", "'+A", "'-B", "'@C", "<b>", "-5"]
    assert read_table(path).ids("plot").tolist() == names


@given(
    values=st.lists(st.integers(1, 10**9).map(lambda n: n / 1000), min_size=1, max_size=5),
    separator=st.sampled_from(";\t"),
    mark=st.sampled_from(".,"),
    grouped=st.booleans(),
)
def test_a_number_is_read_right_or_refused(tmp_path_factory, values, separator, mark, grouped):
    swap = str.maketrans(".,", ",." if mark == "," else ".,")
    texts = [format(value, ",.3f" if grouped else ".3f").translate(swap) for value in values]
    path = tmp_path_factory.mktemp("numbers") / "a.csv"
    path.write_text("".join(f"x{separator}{text}\n" for text in ["n", *texts]))
    try:
        assert read_table(path).numbers("n").tolist() == values
    except InputError as error:
        assert "--decimal" in str(error)


@pytest.mark.parametrize("leftover", [",,,0", ",,,#DIV/0!", ",,0,0.00"])
def test_rows_that_hold_only_a_formula_are_empty(write, leftover):
    text = f"plot,dbh_cm,count,check\n1,30,1,0.07\n0,,,\n2,,0,0\n{leftover}\n{leftover}\n"
    assert list(read_table(write(text), expect=["plot", "dbh_cm", "count"]).text("plot")) == ["1", "0", "2"]


def test_far_formats_and_extensions_of_a_sheet_are_not_read(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for line, row in enumerate([["plot", "dbh_cm"], ["A", 30]], 1):
        book.active.append(row)
        book.active.cell(line, 16_000).number_format = "0.0"
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as extended,
    ):
        for name in plain.namelist():
            ending = b'<extLst><ext uri="other"/></extLst></worksheet>'
            extended.writestr(name, plain.read(name).replace(b"</worksheet>", ending))
    seen = []
    monkeypatch.setattr(
        "jfm.io.tables.grid._sheet_cell", lambda cell, _: seen.append(cell) or str(cell.value)
    )
    with warnings.catch_warnings(action="error"):
        assert read_table(tmp_path / "a.xlsx").numbers("dbh_cm").tolist() == [30]
    assert len(seen) == 4


def test_a_lack_of_memory_names_the_file(tmp_path, monkeypatch):
    import pyarrow as pa

    def fail(*_):
        raise pa.ArrowMemoryError("malloc failed")

    pd.DataFrame({"a": [1]}).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", fail)
    with pytest.raises(InputError, match=r"Memory ran out with .*a\.parquet"):
        read_table(tmp_path / "a.parquet")
