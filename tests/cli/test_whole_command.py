"""`--whole` and `--seed`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from whole_references import assert_guarantees

import fishermarket as fm
from fishermarket._cli import whole

MARKET = "buyer,a,b,c\nAnn,1,2,3\nBob,4,3,1\n"
ALIKE = "buyer," + ",".join("abcdefgh") + "".join(f"\np{i}" + ",1" * 8 for i in range(8))


def test_the_best_division_follows_the_equilibrium(command, save):
    code, out, err = command(save(MARKET), "--whole", "best", "--out", "units.csv")
    assert (code, err) == (0, "")
    assert out.index("Price") < out.index("Whole units: the best division, proved.")
    assert re.search(r"Bob +7 +5.75 +a \(1\), b \(1\)", out)
    rows = Path("units.csv").read_text().replace('"', "").splitlines()
    assert rows == ["buyer,good,quantity", "Ann,c,1", "Bob,a,1", "Bob,b,1"]


def test_a_draw_prints_the_seed_that_repeats_it(command, save):
    arguments = save(ALIKE), "--whole", "draw", "--no-exact"
    first = command(*arguments)[1]
    seed = re.search(r"with seed (\d+)", first)[1]
    assert command(*arguments, "--seed", seed)[1] == first
    drawn = [json.loads(command(*arguments, "--seed", k, "--json")[1])["whole"] for k in (1, 2)]
    assert [(d["method"], d["seed"]) for d in drawn] == [("draw", 1), ("draw", 2)]
    assert drawn[0]["allocation"] != drawn[1]["allocation"]


@pytest.mark.parametrize("name", ["result.json", "result.npz"])
def test_stored_results_hold_both_and_load(command, save, name):
    content = json.loads(command(save(MARKET), "--whole", "best", "--json", "--out", name)[1])
    assert content["whole"]["allocation"] == [[0, 0, 1], [1, 1, 0]]
    assert content["whole"]["envy"] == {"buyer": [], "envied": []}
    assert (content["whole"]["optimal"], content["whole"]["gap"]) == (True, 0)
    assert_allclose(content["whole"]["shares"], content["utilities"])
    assert_allclose(fm.load(name).allocation, content["allocation"])
    if name.endswith("npz"):
        assert_array_equal(np.load(name)["whole_allocation"], [[0, 0, 1], [1, 1, 0]])


def test_a_workbook_lists_envy(command, save):
    openpyxl = pytest.importorskip("openpyxl")
    path = save("buyer,a,b\nAnn,1,0\nBob,3,1\nsupply,40,40\n")
    assert command(path, "--max-total", 40, "--whole", "best", "--out", "units.xlsx")[0] == 0
    book = openpyxl.load_workbook("units.xlsx")
    assert book.sheetnames == ["units", "buyers", "envy", "notes"]
    assert list(book["envy"].values) == [("buyer", "envied"), ("Bob", "Ann")]


def test_a_sparse_market_without_names(command, save):
    sparse.save_npz(save(b"", "market.npz"), sparse.csr_array([[1, 0, 3], [0, 3, 0]]))
    content = json.loads(command("market.npz", "--whole", "draw", "--json")[1])["whole"]
    assert content["allocation"] == {"buyer": [0, 0, 1], "good": [0, 2, 1], "quantity": [1, 1, 1]}
    assert re.search(r"\n1 +4 +4 +1 \(1\), 3 \(1\)", command("market.npz", "--whole", "best")[1])


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--seed 1", "--seed is for --whole draw"),
        ("--whole best --seed 1", "--seed is for --whole draw"),
        ("--whole draw --seed -1", "from 0"),
        ("--whole draw --utility leontief", "--whole draw is for linear markets"),
        ("--whole best --max-total 1.5", "max_total must be whole numbers"),
    ],
)
def test_refusals(command, save, flags, complaint):
    code, out, err = command(save(MARKET), *flags.split())
    assert (code, out) == (2, "")
    assert complaint in err


def test_a_large_market_points_to_the_draw(command, save):
    np.save(save(b"", "market.npy"), np.ones((300, 300)))
    code, _, err = command("market.npy", "--whole", "best")
    assert code == 2
    assert "use --whole draw" in err


def test_nothing_is_drawn_from_an_unsolved_market(command, save):
    code, out, _ = command(save(MARKET), "--whole", "draw", "--max-iter", 0, "--out", "units.csv")
    assert code == 1
    assert "Whole" not in out
    assert not Path("units.csv").exists()


def test_an_unproved_division_is_given_with_exit_code_1(command, save, monkeypatch):
    monkeypatch.setattr(whole, "TIME_LIMIT", 1e-6)
    np.save(save(b"", "market.npy"), np.random.default_rng(0).random((6, 12)))
    code, out, err = command("market.npy", "--whole", "best", "--json")
    assert (code, json.loads(out)["whole"]["optimal"]) == (1, False)
    assert "time limit" in err


def test_course_bids_become_seats(command, public_data):
    path = public_data / "course_bids.json"
    code, out, _ = command(path, "--whole", "draw", "--json")
    assert code == 0
    with pytest.warns(UserWarning, match="item_conflicts"):
        market = fm.read(path)
    seats = np.array(json.loads(out)["whole"]["allocation"])
    assert_guarantees(market, fm.solve(market, exact=True), seats)
    assert seats.max() == 1
