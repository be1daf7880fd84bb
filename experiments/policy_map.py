"""What policies produce over a slice of the state space, with their switching curves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flexenv.baselines import af
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_count
from flexenv.support.figures import COLUMN_WIDTH, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = 160  # along each axis
CURVE_POINTS = 30
MAX_PANELS = 4


class Slice(NamedTuple):
    """Two products' stock varies over a grid; the others' stays put."""

    instance: Instance
    pair: tuple[int, int]
    state: int
    axes: list[Floats]
    stock: Floats  # [row of the grid, column, product]

    @classmethod
    def through(cls, instance: Instance, pair: tuple[int, int], state: int) -> "Slice":
        model = model_of(instance)
        model.require("plot-map", instead="`flexcap compare`, or the env's rendering")
        state = check_count("demand_state", state, 0, model.states - 1)
        if pair[0] == pair[1] or not set(pair) <= set(range(model.products)):
            raise InputError("products: a map needs two different products of the instance")
        base_stocks = np.broadcast_to(af(instance).base_stocks, model.mean.shape)[state]
        # Every other product starts an ordinary period: one mean demand below its base-stock.
        usual = model.units(base_stocks - model.mean[state])
        depth = min(model.capacity, 2 * model.mean[state, list(pair)].sum()) + model.scale
        axes = [
            np.unique(model.units(np.linspace(-depth[n], base_stocks[n] + 2 * model.scale[n], POINTS)))
            for n in pair
        ]
        stock = np.tile(usual, (len(axes[1]), len(axes[0]), 1))
        stock[..., pair[0]], stock[..., pair[1]] = np.meshgrid(*axes)
        return cls(instance, pair, state, axes, stock)

    def plans(self, policy: Policy, seed: int = 0) -> Floats:
        rows = self.stock.reshape(-1, self.instance.num_products)
        with playing(policy, seed):
            plans = ask(policy, model_of(self.instance), rows.T, np.full(len(rows), self.state))
        return plans.reshape(self.stock.shape)

    def switching_curve(self, plans: Floats) -> Floats:
        """Points [point, 2] where the pair's stock lands when both are made and the capacity is used up."""
        pair, capacity = list(self.pair), model_of(self.instance).capacity
        shared = (plans[..., pair].min(axis=-1) > 0.02 * capacity) & (plans.sum(axis=-1) > 0.999 * capacity)
        landed: Floats = (self.stock + plans)[shared][:, pair]
        if not len(landed):
            return landed
        totals = landed.sum(axis=1)
        bands = np.digitize(totals, np.linspace(totals.min(), totals.max(), CURVE_POINTS))
        return np.array([landed[bands == band].mean(axis=0) for band in np.unique(bands)])


def draw_maps(view: Slice, policies: Mapping[str, Policy], seed: int = 0) -> "Figure":
    """One panel a policy. The last one's curve is repeated, dashed, in the others."""
    plans = {name: view.plans(policy, seed) for name, policy in policies.items()}
    curves = {name: view.switching_curve(plan) for name, plan in plans.items()}
    first, second = (for_matplotlib(view.instance.product_names[n]) for n in view.pair)
    reference = list(policies)[-1]
    most = max(plan[..., view.pair[0]].max() for plan in plans.values()) or 1.0

    figure = new_figure(max(COLUMN_WIDTH * len(plans), 4.0), 3.3)
    panels = figure.subplots(1, len(plans), sharex=True, sharey=True, squeeze=False)[0]
    for panel, (name, plan) in zip(panels, plans.items(), strict=True):
        made = plan[..., view.pair[0]]
        # The darkest third of the colours is left out, so that black lines show everywhere.
        mesh = panel.pcolormesh(*view.axes, made, cmap="Blues", vmin=0, vmax=1.5 * most, rasterized=True)
        panel.plot(*curves[name].T, "k-", linewidth=1.4, label="switching curve")
        if name != reference:
            label = f"that of {for_matplotlib(reference)}"
            panel.plot(*curves[reference].T, "--", color="#d55e00", linewidth=1.2, label=label)
        panel.set(title=for_matplotlib(name), xlabel=f"net inventory of {first}")
        panel.set(xlim=view.axes[0][[0, -1]], ylim=view.axes[1][[0, -1]])
    panels[0].set_ylabel(f"net inventory of {second}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.colorbar(mesh, ax=panels, label=f"production of {first}").ax.set_ylim(0, most)
    others = [
        f"{name} at {view.stock[0, 0, n]:.3g}"
        for n, name in enumerate(view.instance.product_names)
        if n not in view.pair
    ]
    held = others if len(others) <= 2 else ["other products at their usual stock"]
    state = [f"demand state {view.state}"] if view.instance.num_states > 1 else []
    figure.suptitle(for_matplotlib(", ".join([view.instance.name, *held, *state])))
    return figure
