"""Why the paper's printed LB is below Lemma 11's: a test of one explanation. See docs/paper.md.

Recomputes the bound of all 98 rows with the shortfall V replaced by (V - capacity)+.
"""

import numpy as np

from flexenv import load_instance
from flexenv.baselines.bounds.lattice import independent_total
from flexenv.baselines.bounds.myopic import myopic_split
from flexenv.baselines.bounds.pooled import shortfall_law
from flexenv.problem.catalogue import paper_rows
from flexenv.problem.model import model_of

DEPTH = 3000  # shortfalls beyond this have no weight in any row


def bound(row: str, *, subtract_again: bool) -> tuple[float, int]:
    """The bound, and the total base-stock that attains it."""
    model = model_of(load_instance(f"printed/{row}"))
    capacity = round(model.capacity)
    law = shortfall_law(independent_total(model, 0, 1.0, exact=True), capacity)[:DEPTH]
    if subtract_again:
        law = np.append(law[: capacity + 1].sum(), law[capacity + 1 :])
    totals = np.arange(-DEPTH, 400.0)
    costs = np.convolve(myopic_split(model, 0).cost(totals), law, "valid")
    return float(costs.min()), int(totals[len(law) - 1 + costs.argmin()])


if __name__ == "__main__":
    for label, again in (("V", False), ("(V - capacity)+", True)):
        found = {row: bound(row, subtract_again=again) for row in paper_rows()}
        deviations = [cost / float(paper_rows()[row]["lb"]) - 1 for row, (cost, _) in found.items()]
        low, median, high = np.percentile(deviations, [0, 50, 100])
        print(f"With {label}: median {median:+.1%} against print, from {low:+.1%} to {high:+.1%}")
        print("  Table 9:", ", ".join(f"{c:.1f} at {s}" for row, (c, s) in found.items() if row[:2] == "t9"))
