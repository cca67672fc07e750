"""Tables as people save them give the right market, or a message that says where and what to do."""

import contextlib
import csv
import gzip
import io
import re
import unicodedata
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fishermarket as fm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDE = "buyer,budget,Café,Piano,Boat\nEldest,2500,1200.5,3400,\nAîné,1500,800,0,15000.75\n"
WIDE += "supply,,1,2,40\n"
LONG = "buyer,good,value,budget,supply\nEldest,Café,1200.5,2500,1\nEldest,Piano,3400,2500,2\n"
LONG += "Aîné,Café,800,1500,\nAîné,Boat,15000.75,,40\n"
TRANSPOSED = "item,Eldest,Aîné,supply\nCafé,1200.5,800,1\nPiano,3400,0,2\nBoat,,15000.75,40\n"
TRANSPOSED += "budget,2500,1500,\n"


def check(market):
    assert market.buyers == ("Eldest", "Aîné")
    assert market.goods == ("Café", "Piano", "Boat")
    assert market.valuations.tolist() == [[1200.5, 3400, 0], [800, 0, 15000.75]]
    assert market.budgets.tolist() == [2500, 1500]
    assert market.supplies.tolist() == [1, 2, 40]


def read(text, **options):
    return fm.read(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def noted(pattern):
    return pytest.warns(UserWarning, match=pattern) if pattern else contextlib.nullcontext()


def respell(text, number=str, **dialect):
    out = io.StringIO()
    rows = csv.reader(text.splitlines())
    cells = ([number(float(c)) if c[:1].isdigit() else c for c in row] for row in rows)
    csv.writer(out, **dialect).writerows(cells)
    return out.getvalue()


def european(value, group="."):
    return f"{value:,.2f}".translate({ord(","): group, ord("."): ","})


SAVED = {
    "clean": (lambda t: t, None),
    "utf-8 mark": (lambda t: t.encode("utf-8-sig"), None),
    "utf-16": (lambda t: t.replace(",", "\t").encode("utf-16"), None),
    "utf-16 unmarked": (lambda t: t.encode("utf-16-be"), None),
    "utf-32": (lambda t: t.encode("utf-32"), None),
    "code page": (lambda t: t.encode("cp1252"), "Windows-1252"),
    "decomposed": (lambda t: unicodedata.normalize("NFD", t), None),
    "gzip": (lambda t: gzip.compress(t.encode()), None),
    "crlf": (lambda t: t.replace("\n", "\r\n"), None),
    "cr": (lambda t: t.replace("\n", "\r"), None),
    "no last newline": (str.strip, None),
    "empty rows": (lambda t: "\n" + t.replace("\n", "\n,,,,\n  \n"), None),
    "empty columns": (lambda t: re.sub(r"(?m)^(.+?),(.*)$", r",\1,,\2,", t), None),
    "spaces": (lambda t: t.replace(",", " ,\xa0"), None),
    "keywords in capitals": (lambda t: re.sub(r"\b[a-z]+\b", lambda m: m[0].upper(), t), None),
    "quoted": (lambda t: respell(t, quoting=csv.QUOTE_ALL), None),
    "sep line": (lambda t: "sep=:\n" + t.replace(",", ":"), None),
    "fence": (lambda t: f"```csv\n{t}```\n", None),
    "pipes": (lambda t: re.sub(r"(?m)^(.+)$", r"| \1 |", t.replace(",", " | ")), None),
    "exponents": (lambda t: respell(t, "{:.8E}".format), None),
    "dollars": (lambda t: respell(t, "${:,.2f}".format), None),
    "decimal commas": (lambda t: respell(t, european, delimiter=";"), None),
    "quoted decimal commas": (lambda t: respell(t, european), None),
    "euros": (lambda t: respell(t, lambda v: european(v, "\u202f") + " €", delimiter="\t"), None),
    "francs": (lambda t: respell(t, lambda v: f"CHF {v:,}".replace(",", "’"), delimiter=";"), None),
    "title": (lambda t: "The estate, in short\n\n" + t, "row 1.*title"),
    "export details": (lambda t: "Exported by,Office\nYear,2024\nRows,2\n" + t, "title"),
    "group headings": (lambda t: "Who,,What,,\n" + t, "title"),
    "units": (lambda t: t.replace("\n", "\n,-,-,-,-\n", 1), "row 2.*left out"),
    "footnote": (lambda t: t + "\nSource: a survey\n", "Source.*left out"),
    "remarks": (lambda t: t.replace("\n", ",ok\n").replace(",ok", ",Checked?", 1), "left out"),
}


@pytest.mark.parametrize("table", [WIDE, LONG, TRANSPOSED], ids=["wide", "long", "transposed"])
@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_market(table, way):
    change, note = SAVED[way]
    with noted(note):
        check(read(change(table)))


@pytest.mark.parametrize("table", [WIDE, LONG, TRANSPOSED], ids=["wide", "long", "transposed"])
@pytest.mark.parametrize("number", [float, str, european])
def test_workbook(save_book, table, number):
    rows = [
        [None, *(number(float(cell)) if cell[:1].isdigit() else cell or None for cell in row)]
        for row in csv.reader(table.splitlines())
    ]
    path = save_book(About=[["Version", 2]], Data=[["The estate"], [], *rows])
    with noted("sheet 'Data', row 1.*title"):
        check(fm.read(path))


AB, XY = ("A", "B"), ("x", "y")
TWO = [[1, 2], [3, 5]]


@pytest.mark.parametrize(
    ("text", "buyers", "goods", "valuations", "note"),
    [
        ("1,2\n3,5", None, None, TWO, None),
        ("  1.0e0   2\n 3  5.0  \n", None, None, TWO, None),
        ("x y\n1 2\n3 5", None, XY, TWO, None),
        ("A,1,2\nB,3,5", AB, None, TWO, None),
        ("A,1,,\nB,3,5,9", AB, None, [[1, 0, 0], [3, 5, 9]], None),
        ("A,,\nB,3,5", AB, None, [[0, 0], [3, 5]], "no values"),
        (",1\n3,5", None, None, [[0, 1], [3, 5]], None),
        ("x,y\n1,2\n3,5", None, XY, TWO, None),
        ("x\n1\n3", None, ("x",), [[1], [3]], None),
        ("x,y\n1,2", None, XY, [[1, 2]], None),
        ("7", None, None, [[7]], None),
        (",x,y\nA,1,2\nB,3,5", AB, XY, TWO, None),
        (",x,y\n0,1,2\n1,3,5", ("0", "1"), XY, TWO, None),
        (",0,1\n0,1,2\n1,3,5", ("0", "1"), ("0", "1"), TWO, None),
        (",101,205\nA,1,2\nB,3,5", AB, ("101", "205"), TWO, None),
        ("Name,2023,2024\nA,1,2\nB,3,5", AB, ("2023", "2024"), TWO, None),
        ("Erbe,x,2024,y\nA,1,0,2", ("A",), ("x", "2024", "y"), [[1, 0, 2]], None),
        ("Customer ID,x,y\n17,1,2\n4,3,5", ("17", "4"), XY, TWO, None),
        ("x,y,buyer\n1,2,17\n3,5,4", ("17", "4"), XY, TWO, None),
        ("id,name,x,y\n17,A,1,2\n4,B,3,5", AB, XY, TWO, "'id'.*left out"),
        ("When,Erbe,x,y\n2024-01-05 9:00,A,1,2\n2024-01-06 9:00,B,3,5", AB, XY, TWO, "'When'"),
        ("Erbe,x,y\nNA,1,2\nB,3,5", ("NA", "B"), XY, TWO, None),
        ("Erbe,x,y\n1a,1,2\n1b,3,5\nsupply,1,1", ("1a", "1b"), XY, TWO, None),
        ("buyer,x,y\nA,1,2\nB,3,5\nTotal,4,7", AB, XY, TWO, "row 4.*totals"),
        ("buyer,x,y\nA,1,2\nB,3,5\n,4,7", AB, XY, TWO, "row 4.*totals"),
        ("buyer,x,y\nA,1,2\nSubtotal,1,2\nB,3,5\nAverage,2,3.5", AB, XY, TWO, "totals"),
        ("buyer,x,y,Sum\nA,1,2,3\nB,3,5,8\nGrand total:,4,7,11", AB, XY, TWO, "totals"),
        ("x,y\n1,2\n3,5\nTotal,7", None, XY, TWO, "totals"),
        ("x,y\n1,2\n3,5\n4,7", None, XY, [*TWO, [4, 7]], "row 4.*sum of the others"),
        ("buyer,x,y\nDim Sum,1,2\nOffice Supply,3,5", ("Dim Sum", "Office Supply"), XY, TWO, None),
        ("x,Travel budget\n1,2\n3,5", None, ("x", "Travel budget"), TWO, "read as valuations"),
        ("Goods,Daily budget (EUR),x,y\nA,9,1,2\nB,9,3,5", AB, XY, TWO, None),
        ("Goods,A,B\nx,1,3\ny,2,5", AB, XY, TWO, "rows were read as goods"),
        ("buyer,x,y\nA,1,\nB,3,", AB, XY, [[1, 0], [3, 0]], None),
        ("buyer,x,y\nA,-,25%\nB,$ -,１２", AB, XY, [[0, 0.25], [0, 12]], None),
        ('x,y\n"1,200",2\n3,5', None, XY, [[1200, 2], [3, 5]], "'1,200' was read as 1200"),
        ("x\ty\n$1,200\t2", None, XY, [[1200, 2]], None),
        ("x,y\n1.200,2", None, XY, [[1.2, 2]], None),
        ("x;y\n1.200;2,5", None, XY, [[1200, 2.5]], None),
        ("x;y\n1.200;0.250", None, XY, [[1.2, 0.25]], None),
        ("x;y\n₹12,34,567;2", None, XY, [[1234567, 2]], None),
        ("1,5;2,5\n3;5", None, None, [[1.5, 2.5], [3, 5]], None),
        ("1,2,3,4,5\n5,3,4,2,1", None, None, [[1, 2, 3, 4, 5], [5, 3, 4, 2, 1]], None),
        ("A,x,1\nA,y,2\nB,x,3\nB,y,5", AB, XY, TWO, None),
        ("Wer,Was,Wert\nA,x,1\nA,y,2\nB,x,3\nB,y,5", AB, XY, TWO, None),
        ("Rating,itemId,user_id\n1,7,3\n2,8,4", ("3", "4"), ("7", "8"), [[1, 0], [0, 2]], None),
        ("buyer,good,value\nA,x,1\na.,y,2\nＢ,X,3\nB,y,5", ("A", "Ｂ"), XY, TWO, "read as 'A'"),
        ("buyer,good,value\nA,x,1\nB,y,5\nTotal,,6", AB, XY, [[1, 0], [0, 5]], "totals"),
        ("buyer,good,value\nA,é,1\nA,e,5", ("A",), ("é", "e"), [[1, 5]], "two names"),
    ],
)
def test_forms(text, buyers, goods, valuations, note):
    with noted(note):
        market = read(text)
    assert (market.buyers, market.goods) == (buyers, goods)
    assert market.valuations.tolist() == valuations


COUNTED = "Ticket,x\n1,9\n2,7\n3,8\n4,2\n5,6"
SUMMED = "1,2,9\n4,1,1\n2,7,3\n7,10,13"


@pytest.mark.parametrize(
    ("text", "message", "option", "first_row"),
    [
        ("x;y\n1.200;3", "row 2, column 1.*ambiguous", {"decimal": ","}, [1200, 3]),
        ("x\ty\n1,200\t3", "row 2, column 1.*ambiguous", {"decimal": "."}, [1200, 3]),
        ("x,y\n1,NA\n2,3", "row 2, column 2.*not a number", {"missing": "NA"}, [1, 0]),
        ("x,y\n1,NaN\n2,NaN", "row 2, column 2.*not a number", {"missing": "NaN"}, [1, 0]),
        ("x,y\n1,2 kg\n2,3 kg", "row 2, column 2.*not a number", {"ignore": "y"}, [1]),
        ("x,y\n1,2,3", "row 2, column 3.*no heading", {"ignore": "column 3"}, [1, 2]),
        ("name,x\nTotal,5\nB,3", "row 2.*not the sum", {"keep": "Total"}, [5]),
        ("name,x\nTotal,5\nB,3", "row 2.*not the sum", {"ignore": "Total"}, [3]),
        ("x,Total\n1,5\n2,3", "column 2.*not the sum", {"keep": "Total"}, [1, 5]),
        (SUMMED, "row 4.*sum of the others", {"ignore": "row 4"}, [1, 2, 9]),
        (SUMMED, "row 4.*sum of the others", {"keep": "row 4"}, [1, 2, 9]),
        (COUNTED, "column 1.*IDs", {"names": 1}, [9]),
        (COUNTED, "column 1.*IDs", {"names": 0}, [1, 9]),
        ("0,1,2,3,4\n9,8,9,7,1", "row 1.*count up", {"header": 1}, [9, 8, 9, 7, 1]),
        ("0,1,2,3,4\n9,8,9,7,1", "row 1.*count up", {"header": 0}, [0, 1, 2, 3, 4]),
        ("p,q\nx,y\n1,2", "row 1 or row 2", {"header": 2}, [1, 2]),
        ("A,x,1\nB,y,2", "two columns of names", {"layout": "long"}, [1, 0]),
        ("buyer,x,y\nA,1,2\nbudget,3,5", "row 3.*budget", {"layout": "transposed"}, [1]),
        ("buyer,x,y\nA,1,2\nBudget,3,5", "row 3.*budget", {"keep": "Budget"}, [1, 2]),
        ("buyer,good,value\nA,x,1\nA,x,2", "row 3.*duplicate.*row 2", {"ignore": "row 3"}, [1]),
        ("buyer,good,value\nA,x,1\nA,Total,1", "row 3.*Total", {"ignore": "good Total"}, [1]),
        ("чай,сыр\n1,2".encode("cp1251"), "row 1.*encoding", {"encoding": "cp1251"}, [1, 2]),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(text, message, option, first_row):
    with pytest.raises(ValueError, match=message) as refusal:
        read(text)
    ((name, value),) = option.items()
    assert f"{name}={value!r}" in str(refusal.value)
    assert read(text, **option).valuations[0].tolist() == first_row


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (",,\n,,\n", "is empty"),
        ("buyer,x,y\n", "no rows of numbers"),
        ("buyer,budget\nA,1", "no valuations"),
        ("buyer,x,y\n\nA,1,-2", r"row 3, column 3 \('y'\): -2 is negative"),
        ("buyer,x,y\nA,1,($2.50)", "row 2, column 3.*negative"),
        ("buyer,x,y\nA,1,1e999", "row 2, column 3.*too large"),
        ("buyer,x,y\nA,1,1_0\nB,2,3", "row 2, column 3.*not a number"),
        ("buyer,x,y\nA,1,#REF!\nB,2,#REF!", "row 2, column 3.*not a number.*1 more"),
        ("A,5\nB,none given\nC,3", "row 2, column 2.*not a number"),
        ("buyer,x,y\nA,high,low\nB,2,3", "row 2, column 2.*not a number"),
        ("buyer,x,y\nA,1,2\nbuyer,x,y\nB,2,3", "row 3, column 2.*not a number"),
        ("A,x,about 5\nA,y,2\nB,x,3\nB,y,1", "row 1.*may be data"),
        ("buyer,x,y\nA,1,2\na ,3,5", "row 3, column 1.*duplicate.*row 2"),
        ("buyer,x,X\nA,1,2", "row 1, column 3.*duplicate.*column 2"),
        ("buyer,x,y\nA,1,2\n,3,5", "row 3, column 1.*name is missing"),
        ("buyer,x,y\nA,1\nB,3,5", "row 2: it ends after 2 of the table's 3"),
        ("buyer,budget,x\nA,,2\nB,1,1", "row 2, column 2.*budget is missing"),
        ("buyer,budget,Budget ($),x\nA,1,2,3", "both column 2.*and column 3"),
        ("buyer,x,y\nA,1,2\nsupply,3,", "row 3, column 3.*supply is missing"),
        ('buyer,x\nA,1\n"B,2\nC,3', "row 3.*quotation mark"),
        ("x;y\n1,5;2.5", "row 2, column 2.*decimal mark.*column 1"),
        ("x,y\n$1,€2", "row 2, column 2.*currency"),
        ("buyer,good,value\nA,x,1\n,y,2", "row 3, column 1.*name is missing"),
        ("buyer,good,value\nA,x,1,200\nA,y,2", "row 2, column 4.*no heading"),
        ("buyer,good,value,budget\nA,x,1,5\nA,y,2,6", "row 3, column 4.*differs.*row 2"),
        ("é,x\n".encode() + b"\xe9,1", "row 2.*encoding"),
        (b"\xd0\xcf\x11\xe0rest", "old .xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02", "not a text file"),
        (b"PK\x03\x04cut short", "damaged"),
        (gzip.compress(b"x,y\n1,2", mtime=0)[:-6], "damaged"),
    ],
)
def test_bad_content_is_refused_with_its_place(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"ignore": "z"}, "nothing called 'z'"),
        ({"keep": 3}, "nothing called .3."),
        ({"names": "z"}, "no column 'z'"),
        ({"header": 9}, "row 9 is empty"),
        ({"layout": "tall"}, "layout must"),
        ({"layout": "long"}, "columns headed"),
        ({"encoding": "nonesuch"}, "unknown encoding"),
        ({"sheet": "Data"}, "no sheets"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(option, message):
    with pytest.raises(ValueError, match=message):
        read("x,y\n1,2", **option)


def test_a_code_for_missing_values_may_be_a_number():
    assert read("x,y\n1,-99\n-99.0,2", missing="-99").valuations.tolist() == [[1, 0], [0, 2]]


def test_a_large_long_table_stays_sparse_and_is_solved():
    market = read("buyer,good,value\n" + "".join(f"b{i},g{i},{i + 1}\n" for i in range(600)))
    assert (market.valuations.shape, market.valuations.nnz) == ((600, 600), 600)
    assert market.valuations.diagonal().tolist() == list(range(1, 601))
    np.testing.assert_allclose(fm.solve(market).prices, 1, rtol=1e-7)


@pytest.mark.parametrize(
    "budgets",
    [
        "buyer,budget\n b ,20\nA,10.5",
        "B,20\nA,10.5",
        "Name;Amount\nB;20\nA;10,5",
        "B,A\n20,10.5",
        "buyer,age,budget\nB,30,20\nA,60,10.5",
    ],
)
def test_budgets_and_supplies_are_matched_by_name(save, budgets):
    market = fm.read(
        save("buyer,x,y\nA,1,2\nB,3,5"),
        budgets=save(budgets, "budgets.csv"),
        supplies=save("good,supply\ny,4\nx,3", "supplies.csv"),
    )
    assert (market.budgets.tolist(), market.supplies.tolist()) == ([10.5, 20], [3, 4])


@pytest.mark.parametrize(
    ("budgets", "message"),
    [
        ("buyer,budget\nA,1", "no budget for 'B'"),
        ("buyer,budget\nA,1\nC,2", "row 3, column 1.*'C' is not one of the buyers.*for 'B'"),
        ("buyer,budget\nA,1\nB,2\nA,3", "row 4.*duplicate"),
        ("buyer,budget\nA,1\nB,", "row 3, column 2.*missing"),
        ("budget\n1\n2", "needs a column of names"),
    ],
)
def test_budgets_that_do_not_match_are_refused(save, budgets, message):
    with pytest.raises(ValueError, match=message):
        fm.read(save("buyer,x,y\nA,1,2\nB,3,5"), budgets=save(budgets, "budgets.csv"))


@pytest.mark.parametrize("budgets", ["7\n9", "budget\n7\n9", "7,9", "buyer,budget\n2,9\n1,7"])
def test_budgets_of_unnamed_buyers(save, budgets):
    assert fm.read(save("1,2\n3,5"), budgets=save(budgets, "b.csv")).budgets.tolist() == [7, 9]


def test_numbers_as_names_match_by_name(save):
    path = save("buyer,x\n101,1\n205,3")
    assert fm.read(path, budgets=save("205,9\n101,7", "b.csv")).budgets.tolist() == [7, 9]


def test_sheets_named_for_budgets_and_supplies_are_used(save_book):
    path = save_book(
        Budgets=[["B", 20], ["A", 10]],
        Data=[[None, "x", "y"], ["A", 1, 2], ["B", 3, 5]],
        Supply=[["y", 4], ["x", 3]],
    )
    for market in (fm.read(path), fm.read(path, budgets=path)):
        assert (market.budgets.tolist(), market.supplies.tolist()) == ([10, 20], [3, 4])


def test_two_sheets_of_numbers_need_a_choice(save_book):
    path = save_book(Old=[[1, 2]], New=[[3, 5]])
    with pytest.raises(ValueError, match="sheet='Old'"):
        fm.read(path)
    assert fm.read(path, sheet="new").valuations.tolist() == [[3, 5]]


def test_an_uncalculated_formula_is_not_an_empty_cell(save_book):
    with pytest.raises(ValueError, match=r"row 2, column 2.*=A2\*2.*never calculated"):
        fm.read(save_book(Data=[["x", "y"], [1, "=A2*2"], [3, 5]]))


NAMES = st.text(st.characters(categories=["Lu", "Lo"]) | st.sampled_from(',;"\t'), max_size=5)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.data(), NAMES, st.sampled_from(",;\t"), st.sampled_from(["utf-8", "utf-16"]))
def test_what_is_written_is_read_back(data, name, delimiter, encoding):
    n, m = data.draw(st.integers(1, 4)), data.draw(st.integers(1, 3))
    row = st.lists(st.floats(0, 1e12), min_size=m, max_size=m)
    values = data.draw(st.lists(row, min_size=n, max_size=n))
    buyers = [f"b{name}_{i}" for i in range(n)]
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter)
    writer.writerow(["buyer", *(f"g{j}" for j in range(m))])
    writer.writerows([buyer, *row] for buyer, row in zip(buyers, values, strict=True))
    with warnings.catch_warnings(action="ignore"):
        market = read(out.getvalue().encode(encoding), decimal=".", keep=[buyers[-1], f"g{m - 1}"])
    assert market.valuations.tolist() == values
    assert market.buyers == tuple(unicodedata.normalize("NFC", " ".join(b.split())) for b in buyers)


CELLS = [
    "",
    "",
    "0",
    "1",
    "2",
    "3",
    "1.500",
    "2,5",
    "-",
    "A",
    "B",
    "x",
    "NaN",
    '"',
    "Total",
    "5 kg",
]
CELLS += ["buyer", "good", "value", "budget", "supply", "id", "notes", "1e308"]


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=5))
def test_any_table_gives_a_market_or_a_message_naming_the_file(rows):
    message = None
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            market = read("\n".join(map(";".join, rows)))
        except ValueError as error:
            message = str(error)
    assert (market.valuations >= 0).all() if message is None else message.startswith("the stream")
