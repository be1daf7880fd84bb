"""Pictures of one system: each product's stock or backlog, and the use of capacity."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.plant.stock import Stock
from flexenv.stepping.simulator import Simulator
from flexenv.support.compiled import Floats
from flexenv.support.text import printable

RENDER_MODES = ("ansi", "rgb_array")
SHOWN_PRODUCTS = 12
WIDTH, ROW, LEFT, RIGHT = 640, 32, 130, 470
PLANT_WIDTH = 160
STOCK_COLOUR, BACKLOG_COLOUR, MADE_COLOUR = "#2b6cb0", "#c53030", "#4a5568"


class Scene(NamedTuple):
    title: str
    rows: list[tuple[str, float, float, str]]  # name, net inventory, last production, what a plant adds
    extent: float  # the stock that fills a bar
    used: float
    capacity: float
    width: int  # in pixels


def render(
    mode: str | None, simulator: Simulator, env: int, production: Floats
) -> str | NDArray[np.uint8] | None:
    if mode is None:
        return None
    instance, model, plant = simulator.instance, simulator.model, simulator.model.plant
    stock = Stock.of(plant, simulator.stock[:, [env]])
    inventory, on_order = stock.inventory[:, 0], stock.pipeline.sum(axis=(1, 2))
    title = instance.name
    if instance.num_states > 1:
        state = simulator.states[env]
        title += f", demand state {instance.state_names[state] if instance.state_names else state}"
    remarks = [
        f", on order {_amount(on_order[n])}" * bool(plant.lead_time[n]) + ", set up" * (n in stock.setup)
        for n in range(plant.products)
    ]
    names = map(printable, instance.product_names)
    rows = list(zip(names, inventory.tolist(), production.tolist(), remarks, strict=True))
    if len(rows) > SHOWN_PRODUCTS:
        title += f", the {SHOWN_PRODUCTS} lowest stocks of {len(rows)}"
        rows = sorted(rows, key=lambda row: row[1])[:SHOWN_PRODUCTS]
    targets = model.levels.target if model.features else model.newsvendor
    extent = max(targets.max(), *(abs(row[1]) for row in rows)) or 1.0
    width = WIDTH + PLANT_WIDTH * bool(plant.depth or plant.carryover)
    scene = Scene(printable(title), rows, extent, *simulator.last_use(env, production), width)
    return draw(mode, scene)


def draw(mode: str, scene: Scene) -> str | NDArray[np.uint8]:
    return _text(scene) if mode == "ansi" else _picture(scene)


def _amount(value: float) -> str:
    return f"{value:,.1f}" if not 0 < value < 0.1 else f"{value:.2g}"


def _stock(amount: float) -> str:
    return f"{'backlog' if amount < 0 else 'stock'} {_amount(abs(amount))}"


def _text(scene: Scene) -> str:
    lines = [scene.title]
    for name, stock, made, remark in scene.rows:
        bar = round(15 * abs(stock) / scene.extent)
        left, right = ("-" * bar, "") if stock < 0 else ("", "#" * bar)
        lines.append(f"{name:<12.12} {left:>15}|{right:<15} {_stock(stock):<16} made {_amount(made)}{remark}")
    bar = round(29 * scene.used / (scene.capacity or 1))
    return "\n".join(
        [*lines, f"{'capacity':<12} [{'=' * bar:<29}] {_amount(scene.used)} of {scene.capacity:g}", ""]
    )


def _picture(scene: Scene) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (scene.width, ROW * (len(scene.rows) + 3)), "white")
    draw = ImageDraw.Draw(image)
    font = ImageFont.load_default(13)

    def line(row: int, label: str, start: float, end: float, colour: str, note: str) -> None:
        middle = ROW * row + ROW // 2
        draw.rectangle((min(start, end), middle - 10, max(start, end), middle + 10), colour)
        draw.text((12, middle), label[:14], "black", font, "lm")
        draw.text((RIGHT + 10, middle), note, "black", font, "lm")

    draw.text((12, ROW // 2), scene.title, "black", font, "lm")
    zero = (LEFT + RIGHT) / 2
    for row, (name, stock, made, remark) in enumerate(scene.rows, 1):
        colour = BACKLOG_COLOUR if stock < 0 else STOCK_COLOUR
        end = zero + (RIGHT - zero) * stock / scene.extent
        line(row, name, zero, end, colour, f"{_stock(stock)}, made {_amount(made)}{remark}")
    last = len(scene.rows) + 1
    draw.line((zero, ROW, zero, ROW * last), "black")
    end = LEFT + (RIGHT - LEFT) * scene.used / (scene.capacity or 1)
    line(last + 1, "capacity used", LEFT, end, MADE_COLOUR, f"{_amount(scene.used)} of {scene.capacity:g}")
    draw.rectangle((LEFT, ROW * (last + 1) + 6, RIGHT, ROW * (last + 2) - 6), outline="black")
    return np.array(image)
