import csv
import io

import pytest

from flexenv.experiments.tables import Table, number, quantities, with_error

NAME = "=a_b & 5% |x|\x1b[2J\n"
TABLE = Table(["policy", "cost"], [[NAME, with_error(-1.23456, 0.01, bold=True)]], title=NAME)


def test_csv_keeps_full_numbers_and_runs_no_formula():
    header, row = csv.reader(io.StringIO(TABLE.render("csv")))
    assert header == ["policy", "cost", "cost half_width"]
    assert row == [r"'=a_b & 5% |x|\x1b[2J\n", "-1.23456", "0.01"]


def test_latex_escapes_text_and_sets_numbers():
    escaped = r"=a\_b \& 5\% \textbar{}x\textbar{}\textbackslash{}x1b{[}2J\textbackslash{}n"
    assert escaped + r" & \textbf{$-$1.23 $\pm$ 0.01} \\" in TABLE.render("latex").splitlines()


def test_markdown_keeps_a_name_in_its_cell():
    last = TABLE.render("markdown").splitlines()[-1]
    assert last == r"| =a\_b \& 5% \|x\|\\x1b\[2J\\n | **-1.23 ± 0.01** |"


def test_the_terminal_gets_no_control_characters():
    assert "\x1b" not in str(TABLE)
    assert len(str(TABLE).splitlines()) == 5


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (number(-1e-9, ",.3f"), "0.000"),
        (number(-0.0, "+.1%"), "+0.0%"),
        (number(-0.0006, ".3f"), "-0.001"),
        (with_error(-1e-9, -0.0, ".3f"), "0.000 ± 0.000"),
        (with_error(-0.02, 0.01, "+z.0%"), "-2% ± 1%"),
    ],
)
def test_zero_has_no_minus_sign(figure, text):
    assert figure.text == text
    assert "-0.0\n" not in Table(["a"], [[figure]]).render("csv")


def test_a_small_stock_keeps_two_digits():
    assert quantities([38.94, 0.00123, 0.5, 0.0, -1e-14], False) == "38.9 0.0012 0.50 0.0 0.0"
    assert quantities([39.0, -0.0], True) == "39 0"
