"""The picture of one sub-environment's plant."""

import numpy as np
from numpy.typing import NDArray

from flexenv.family.simulator import FamilySimulator
from flexenv.problem.instance import Instance
from flexenv.stepping.rendering import PLANT_WIDTH, ROW, SHOWN_PRODUCTS, WIDTH, Scene, draw
from flexenv.support.compiled import Floats
from flexenv.support.text import printable


def render(mode: str, simulator: FamilySimulator, env: int, record: Floats) -> str | NDArray[np.uint8]:
    problem, status = simulator.problem(env), simulator.status(env)
    info = {key: each[0] for key, each in simulator.info(record[None]).items()}
    names = (
        problem.product_names if isinstance(problem, Instance) else map(str, range(1, problem.products + 1))
    )
    rows = []
    for n, name in enumerate(names):
        on_order = info["pipeline"][n].sum()
        remark = f", on order {on_order:,.1f}" * bool(on_order) + ", set up" * bool(n == info["setup"])
        rows.append((printable(name), float(info["inventory"][n]), float(info["production"][n]), remark))
    title = printable(problem.name)
    if len(rows) > SHOWN_PRODUCTS:
        title += f", the {SHOWN_PRODUCTS} lowest stocks of {len(rows)}"
        rows = sorted(rows, key=lambda row: row[1])[:SHOWN_PRODUCTS]
    extent = max(abs(row[1]) for row in rows) or 1.0
    scene = Scene(title, rows, extent, float(status.used[0]), float(status.available[0]), WIDTH + PLANT_WIDTH)
    if isinstance(picture := draw(mode, scene), str):
        return picture
    # A video's frames must have one size, whatever the plant.
    blank = ROW * (min(simulator.max_products, SHOWN_PRODUCTS) - len(rows))
    return np.pad(picture, [(0, blank), (0, 0), (0, 0)], constant_values=255)
