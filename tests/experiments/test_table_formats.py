import csv
import io

from flexenv.experiments.tables import Table, with_error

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
