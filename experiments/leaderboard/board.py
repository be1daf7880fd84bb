"""The result of a leaderboard."""

import os
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flexenv.experiments.leaderboard import folder
from flexenv.experiments.leaderboard.aggregate import aggregates, with_gaps
from flexenv.experiments.leaderboard.document import to_document, to_json
from flexenv.experiments.leaderboard.figures import FIGURES
from flexenv.experiments.leaderboard.latex import to_latex
from flexenv.experiments.leaderboard.records import Results
from flexenv.experiments.leaderboard.tables import TABLES
from flexenv.support.errors import check_choice
from flexenv.support.figures import save_figure


class Leaderboard:
    """Made by `run_leaderboard` and `load_leaderboard`. Print it for the summary.

    Args:
        results: The measured records, from which every figure is worked out.
    """

    def __init__(self, results: Results) -> None:
        known = tuple(result.with_best_known() for result in results.results)
        results = results.model_copy(update={"results": known})
        self._ranked = aggregates(results, with_gaps(results))
        self._gap_to = "forecast" if known[0].kind == "forecast" else "the optimum or bound"
        self._document = to_document(results, self._ranked)

    def to_dict(self) -> dict[str, Any]:
        """What results.json holds."""
        return deepcopy(self._document)

    def table(self, name: str = "summary", format: str = "table") -> str:
        """One of the tables, as text.

        Args:
            name: "summary", "gaps", "costs" or "details".
            format: "table", "csv", "markdown" or "latex".
        """
        check_choice("table", name, TABLES)
        table = TABLES[name](self._document, format)
        if format == "latex":
            return to_latex(table, split_columns=name in ("gaps", "costs"))
        return table.render(format)

    def save(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write results.json, tables and figures.

        Args:
            out: The folder.
            overwrite: Replace earlier files. Otherwise they move to previous/.
        """
        target = folder.check_folder(out, overwrite=overwrite)
        contents = {folder.RESULTS: to_json(self._document).encode()}
        for file in folder.TABLE_FILES:
            name, suffix = file.split(".")
            contents[file] = self.table(name, folder.TABLE_FORMATS[suffix]).encode()
        with TemporaryDirectory() as scratch:
            for path in (Path(scratch, file) for file in folder.FIGURE_FILES):
                save_figure(FIGURES[path.stem](self._ranked, self._gap_to), path)
                contents[path.name] = path.read_bytes()
        folder.publish(target, contents, overwrite=overwrite)

    def __str__(self) -> str:
        return self.table()
