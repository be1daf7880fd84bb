import csv
import io
import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt
from PIL import Image

NAMES = ["=SUM(A1)", "_my_net_ 50% & co", r"$\bad{x}^~# | [b]"]


@pytest.fixture
def board(made_up):
    best, same, worse = [[99.0, 100, 100]], [[100.0, 99, 100.1]], [[120.0, 121, 121], [122.0, 123, 123]] * 2
    return made_up(dict(zip(NAMES, [[best, best], [same, ["error"]], [worse, worse]], strict=True)))


def test_csv_keeps_full_numbers_and_defuses_formulas(board):
    rows = list(csv.DictReader(io.StringIO(board.table("details", "csv"))))
    assert [row["entrant"] for row in rows[:3]] == ["'=SUM(A1)", *NAMES[1:]]
    assert [row["status"] for row in rows] == ["best", "tie", "worse", "best", "error", "worse"]
    assert float(rows[0]["cost"]) == pytest.approx(299 / 3, rel=1e-14)
    summary = list(csv.DictReader(io.StringIO(board.table("summary", "csv"))))
    assert float(summary[1]["mean gap"]) == pytest.approx(0.65 / 3)
    assert [row["tied with best"] for row in summary] == ["True", "False", "False"]


def test_markdown_renders_names_as_text_and_ties_in_bold(board):
    html = MarkdownIt().enable("table").render(board.table("gaps", "markdown"))
    assert re.findall(r"<th[^>]*>(.+)</th>", html)[2:5] == [
        NAMES[0],
        NAMES[2],
        NAMES[1].replace("&", "&amp;"),
    ]
    assert re.findall("<strong>(.+?)</strong>", html) == ["-0.33%", "-0.30%", "-0.33%"]


def test_plain_text_stars_the_ties_and_shows_the_spread_of_seeds(board):
    first = board.table("costs").splitlines()[2]
    assert first.count("*") == 2
    assert "121.67 ± 1.43 (1.15)" in first


def test_control_characters_do_not_reach_the_terminal(made_up):
    board = made_up({"a\x1b[2J\nb": [[[101, 102]]]})
    for name in ("summary", "gaps", "costs", "details"):
        assert r"a\x1b[2J\nb" in board.table(name)


def test_latex_bolds_the_best_and_its_ties(board):
    rows = [line for line in board.table("gaps", "latex").splitlines() if re.match(r"i\d", line)]
    assert [row.count(r"\textbf") for row in rows] == [2, 1]


def test_figures_have_column_width_and_embedded_fonts(board, tmp_path):
    board.save(tmp_path / "out")
    for name in ("profile", "intervals"):
        with Image.open(tmp_path / "out" / f"{name}.png") as image:
            assert image.width / image.info["dpi"][0] == pytest.approx(3.4, abs=0.01)
        content = (tmp_path / "out" / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in content
        assert b"/Type3" not in content


def test_a_large_latex_table_is_split_into_panels_that_hold_every_figure_once(made_up):
    board = made_up(
        {f"entrant {n}": [[[1000 + 50 * n + row] * 2] for row in range(45)] for n in range(8)}, bound=999
    )
    text = board.table("costs", "latex")
    panels = re.findall(r"\\midrule\n(.+?)\\bottomrule", text, re.DOTALL)
    assert [len(panel.splitlines()) for panel in panels] == [23, 23, 22, 22]
    expected = [f"1,{50 * n + row:03}.00" for n in range(8) for row in range(45)]
    assert sorted(re.findall(r"1,\d{3}\.00", text)) == expected


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX")
@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_tex_compiles_the_tables_and_prints_the_names(board, tmp_path, packages):
    tables = "\n\n".join(board.table(name, "latex") for name in ("summary", "gaps", "costs", "details"))
    preamble = rf"\documentclass{{article}}\usepackage{{{packages}}}\pdfpagewidth=50cm"
    (tmp_path / "paper.tex").write_text(f"{preamble}\\begin{{document}}\n{tables}\\end{{document}}")
    for command in (["pdflatex", "-halt-on-error", "paper.tex"], ["pdftotext", "-layout", "paper.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    text = (tmp_path / "paper.txt").read_text()
    assert text.count("=SUM(A1)") == text.count("50% & co") == 5
    assert ("Overfull" in (tmp_path / "paper.log").read_text()) == ("graphicx" not in packages)
