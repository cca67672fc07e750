"""Long tables, words for values, what programs add to a table, and leaving things out."""

import io
import json
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fishermarket as fm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWO = [[2, 1], [3, 5]]
AB, XY = ("A", "B"), ("x", "y")
PAIRS = "7,40,2\n7,50,1\n9,40,3\n9,50,5\n"
STAMPED = "7,40,2,1500000011\n7,50,1,1500000207\n9,40,3,1500000950\n9,50,5,1500003001\n"
WORDS = "Member,Talk,Vote\nA,1,OK\nA,2,weak\nB,1,good\nB,2,Top\n"
GRADES = {"weak": 1, "ok": 2, "Good": 3, "top": 5}


def read(text, **options):
    return fm.read(io.StringIO(text), **options)


def quietly(text, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return read(text, **options)


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("reviewer,talk,score\n" + PAIRS, {}),
        ("userId,filmId,rating,time\n" + STAMPED, {}),
        ("userId,filmId,rating,time\n" + STAMPED + "Total,,11,6000004169", {}),
        (",user,item,rating\n0,7,40,2\n1,7,50,1\n2,9,40,3\n5,9,50,5", {}),
        ('"user" "item" "rating"\n"1" 7 40 2\n"2" 7 50 1\n"3" 9 40 3\n"4" 9 50 5', {}),
        (STAMPED, {"columns": (1, 2, 3)}),
        (STAMPED.replace(",", "::"), {"columns": "1,2,3"}),
        (PAIRS.replace(",", " <> "), {"layout": "long", "delimiter": "<>"}),
        ("n,b,a\n2,40,7\n1,50,7\n3,40,9\n5,50,9", {"columns": ("A", 2, "n")}),
        ("a,b,n,quantity\n" + STAMPED, {"columns": ("a", "b", "n")}),
        ("2 2 4\n" + PAIRS.replace(",", " "), {"layout": "long"}),
        ("9 50\n" + PAIRS.replace(",", " "), {"layout": "long"}),
    ],
)
def test_long_tables_of_ids(text, options):
    market = quietly(text, **options)
    assert (market.buyers, market.goods) == (("7", "9"), ("40", "50"))
    assert (market.valuations.tolist(), market.supplies.tolist()) == (TWO, [1, 1])


def test_budgets_beside_unheaded_buyers():
    market = read(",Term,Bid Value,Budget\n4,x,2,7\n4,y,1,\n6,x,3,9\n6,y,5,")
    assert (market.valuations.tolist(), market.budgets.tolist()) == (TWO, [7, 9])


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from(["", "p,q,r\n"]))
def test_a_long_table_is_never_solved_as_wide(seed, shuffled, header):
    rng = np.random.default_rng(seed)
    pairs = np.argwhere(rng.random(rng.integers(9, 40, 2)) < 0.7) + 1
    rows = np.column_stack([pairs, rng.integers(1, 6, len(pairs))])
    with pytest.raises(ValueError, match=r"columns=\[.*layout='wide'"):
        read(header + lines(rng.permutation(rows) if shuffled else rows))


@pytest.mark.parametrize("top", [2, 5, 10, 100])
@pytest.mark.parametrize("goods", [3, 4])
def test_a_wide_table_of_few_goods_stays_wide(goods, top):
    rng = np.random.default_rng(top)
    for buyers in (3, 6, 12, 25, 60, 200, 1000):
        values = rng.integers(0, top + 1, (buyers, goods))
        values[1, 0], cells = 0, values.tolist()
        cells[1][0] = ""
        market = quietly(lines(["abcd"[:goods], *cells]))
        assert market.valuations.tolist() == values.tolist()


def test_where_chance_may_explain_the_look_there_is_a_note():
    with pytest.warns(UserWarning, match=r"row per buyer, but IDs.*columns=\[1, 2, 3\]"):
        assert read(PAIRS).valuations.shape == (4, 3)
    assert read(PAIRS, layout="wide").valuations.shape == (4, 3)


FRAME = pd.DataFrame(TWO, index=pd.Index(AB, name="heir"), columns=pd.Index(XY, name="item"))
MELTED = FRAME.stack().rename("worth").reset_index()
RENAMED = MELTED.set_axis(["p", "q", "r"], axis=1)
AGAIN = pd.read_csv(io.StringIO(FRAME.reset_index().to_csv()))


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(index_label=False),
        FRAME.reset_index().to_csv(),
        FRAME.reset_index().reset_index().to_csv(),
        AGAIN.to_csv(),
        MELTED.to_csv(),
        MELTED.pivot(index="heir", columns="item").to_csv(),
        RENAMED.pivot(index="p", columns="q").to_csv(),
        MELTED.pivot(index="item", columns="heir").to_csv(),
        MELTED.pivot_table("worth", "heir", "item", margins=True).to_csv(),
        '"x" "y"\n"A" 2 1\n"B" 3 5\n',
        "x\ty\nA\t2\t1\nB\t3\t5\n",
        '"","X","name","x","y"\n"1",1,"A",2,1\n"2",2,"B",3,5\n',
        "2 2\nA 2 1\nB 3 5\n",
    ],
)
def test_tables_as_pandas_and_r_write_them(text):
    market = quietly(text)
    assert (market.buyers, market.valuations.tolist()) == (AB, TWO)
    assert market.goods == (XY if "x" in text else None)


def test_a_pivot_table_in_a_workbook(tmp_path):
    MELTED.pivot(index="heir", columns="item").to_excel(tmp_path / "pivot.xlsx")
    market = fm.read(tmp_path / "pivot.xlsx")
    assert (market.buyers, market.goods, market.valuations.tolist()) == (AB, XY, TWO)


@pytest.mark.parametrize("goods", [1, 2, 3])
def test_spliddit_instances_have_their_copies(goods):
    values, copies = np.arange(1, 2 * goods + 1).reshape(2, goods) * 100, [2, 1, 3][:goods]
    market = read(f"2 {goods}\r\n\r\n" + lines(values, "\t ") + "\r\n" + lines([copies], " "))
    assert (market.valuations.tolist(), market.supplies.tolist()) == (values.tolist(), copies)


@pytest.mark.parametrize(
    "text", [WORDS, WORDS.partition("\n")[2], "name,x,y\nA,ok,WEAK\nB,good,5", "ok,weak\ngood,top"]
)
def test_scores(text):
    layout = "long" if "A,1" in text else None
    assert read(text, scores=GRADES, layout=layout).valuations.tolist() == TWO


@pytest.mark.parametrize("text", [WORDS, "name,x,y\nA,ok,weak\nB,good,weak"])
def test_a_word_without_a_score_is_refused_with_the_words_found(text):
    with pytest.raises(
        ValueError, match=r"(?i)'weak' is not.*words found are 'ok', 'weak', 'good'"
    ):
        read(text, scores={"ok": 2, "good": 3, "top": 5}, layout="long" if text == WORDS else None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": (1, 2)}, "must name three"),
        ({"columns": (1, 2, 2)}, "three different"),
        ({"columns": (1, 2, "Bid")}, "no column 'Bid', only 'Member', 'Talk', 'Vote'"),
        ({"columns": (1, 2, 3), "layout": "wide"}, "for a long table"),
        ({"scores": "ok"}, "each word a number"),
        ({"scores": {"ok": -1}}, "0 or more"),
        ({"scores": {"ok": 1, "OK": 2}}, "two values"),
        ({"scores": {1: 2}}, "scores are for words"),
    ],
)
def test_bad_columns_and_scores(options, message):
    with pytest.raises(ValueError, match=message):
        read(WORDS, **options)


@pytest.mark.parametrize(
    ("text", "ignore"),
    [
        ("2,x,y\n8,2,1\n6,3,5", "2"),
        ("name,age,x,y\nA,30,2,1\nB,40,3,5", "column 2"),
        ("buyer,good,value\n1,1,2\n1,2,1\n2,1,3\n2,2,5\n1,3,9", "3"),
        ("buyer,good,value\n1,3,2\n1,2,1\n2,3,3\n2,2,5\n3,3,9", "buyer 3"),
    ],
)
def test_ignore_removes_only_what_it_names(text, ignore):
    assert read(text, ignore=ignore).valuations.tolist() == TWO


def test_ignore_by_position_does_not_reach_into_the_budgets():
    budgets = io.StringIO("buyer,budget\nB,9\nA,7\nC,1")
    text = "name,age,x,y\nC,1,1,1\nA,30,2,1\nB,40,3,5"
    market = read(text, ignore=["row 2", "column 2"], budgets=budgets)
    assert (market.valuations.tolist(), market.budgets.tolist()) == (TWO, [7, 9])


def advice(message):
    """Each run of options in a message, as the shell splits it."""
    option = r"--[a-z]+[ =](?:(?:'[^']*'|\\')+|[\w-]+(?:,\w+)*)"
    return [shlex.split(run) for run in re.findall(rf"{option}(?: {option})*", message)]


@pytest.mark.parametrize(
    ("text", "flags", "choice"),
    [
        (STAMPED, [], 0),
        (STAMPED, ["--layout", "long"], 0),
        ("p,q,r,s\n7,40,2,1\n7,50,1,1\n9,40,3,2\n9,50,5,2", ["--layout", "long"], 0),
        ("A,40,2\nA,50,1\nB,40,3\nB,50,5", [], 0),
        ("2 2 4\n1 1 2\n1 2 1\n2 1 3\n2 2 5", [], 0),
        (WORDS.replace("Vote", "Bid"), [], 0),
        (WORDS, ["--layout", "long", "--scores", "ok=2"], 0),
        ("name,x,y\nA,ok,weak\nB,good,top", [], 0),
        (",7,9\nA,ok,weak\nB,good,top", [], 0),
        ("A,x,ok\nA,y,weak\nB,x,good\nB,y,top", ["--scores", "weak=1,good=3,top=5"], 0),
        ("name,x,y,z\nA,2,1,NA\nB,3,5,n/a", [], 1),
        ("name,w,x,y,Bob's\nA,2 kg,2,1,-4\nB,3 kg,3,5,-1", [], 0),
        ("name,x,y\nA,2,1,8,8\nB,3,5,8,8", [], 0),
        ("name,x,y,z\nA,2,1,0\nz,1,1,7\nB,3,5,1", ["--ignore", "z"], 2),
        ("name,x,y,Total\nA,2,1,0\nB,3,5,1\nMean,9,9,9\nTotal,1,1,1", [], (0, 0)),
        ("buyer,good,value\n1,1,2\n1,2,1\n2,1,3\n2,2,5\n1,3,9\n3,1,9", ["--ignore", "3"], 2),
        ("buyer,good,value\nA,x,2\nA,y,1\nB,x,3\nB,y,5\nA,x,2\nB,y,4", [], 0),
        ("buyer,good,value,budget\nA,x,2,1\nA,y,1,2\nB,x,3,3\nB,y,5,4", [], 0),
        ("x y\n17 2 1\n4 3 5", [], 1),
    ],
)
def test_following_the_advice_gives_the_right_market(save, command, text, flags, choice):
    path = save(text)
    for k in choice if isinstance(choice, tuple) else [choice]:
        code, _, err = command(path, *flags)
        assert code == 2
        if "in its place" in err:
            flags = []
        flags = [*flags, *advice(err)[k]]
    for word, score in GRADES.items():
        flags = [re.sub(rf"(?i){word}=N", f"{word}={score}", flag) for flag in flags]
    code, out, err = command(path, *flags, "--json", "--backend", "numpy")
    assert code == 0, err
    # The first buyer takes x and the second y, at a price of 1 each.
    answer = json.loads(out)
    np.testing.assert_allclose([answer["prices"], answer["utilities"]], [[1, 1], [2, 5]])


def test_advice_in_python_keeps_what_was_given():
    with pytest.raises(ValueError, match=r"missing=\['NA', 'null', '\?'\]"):
        read("x,y\n1,NA\nnull,2\n?,3", missing="NA")


def test_advice_on_a_file_of_budgets_is_never_an_option_for_the_market():
    with pytest.raises(ValueError, match=r"no heading.*just the columns buyer,budget$"):
        read("name,x\nA,1\nB,2", budgets=io.StringIO("buyer,budget\nA,1,5\nB,2,5"))


def test_budgets_of_numbered_buyers_need_no_option():
    budgets = io.StringIO(lines((k, 10 * k) for k in range(1, 7)))
    assert read("x\n9\n3\n4\n8\n1\n7", budgets=budgets).budgets.tolist() == [10, 20, 30, 40, 50, 60]


def test_reviewers_bids_solve_in_one_command(public_data, command):
    bids = public_data / "reviewer_bids.csv"
    code, out, _ = command(bids, "--scores", "yes=2,maybe=1,conflict=0")
    assert code == 0
    assert "667 buyers and 526 goods" in out
