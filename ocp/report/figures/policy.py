"""The figure of an optimal policy: states, controls with their arcs, switching functions and costates."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ocp.model.expression import Name
from ocp.model.parts import Array
from ocp.model.timeline import distinct
from ocp.optimality.formulation import state_limits
from ocp.optimality.sizes import measure
from ocp.optimality.solution import Solution
from ocp.report.style import COLORS, GREY, label, new_figure, styled, time_label, titled
from ocp.simulation.piecewise import Steps, at_least

_MOST_PANELS = 12
_DASHES: tuple[Any, ...] = ("-", (0, (4, 3)), (0, (1, 2)), (0, (6, 2, 1, 2)))
_SHADES = {"upper": "#F6D9C4", "lower": "#D6E8F5", "singular": "#D5EEDF", "boundary": "#EBD9EA"}
_SHADE_NAMES = {
    "upper": "at upper bound",
    "lower": "at lower bound",
    "singular": "singular arc",
    "boundary": "boundary arc",
}


def plotting_steps(solution: Solution) -> Steps:
    """Both sides of every edge, so that jumps are drawn upright."""
    start, end = solution.model.time.start, solution.trajectory.end_time
    edges = solution.policy.curve.edges
    known = np.concatenate([edges[:: 1 + len(edges) // 2000], solution.trajectory.timeline.edges])
    return Steps(at_least(distinct(known, start, end), 250), np.array([0, 0.5, 1]))


def _style(number: int) -> dict[str, Any]:
    return {"color": COLORS[number % len(COLORS)], "linestyle": _DASHES[number % len(_DASHES)]}


def _curves(solutions: Mapping[str, Solution], part: str) -> Iterator[tuple[Array, Array, dict[str, Any]]]:
    for number, solution in enumerate(solutions.values()):
        steps, run = plotting_steps(solution), solution.trajectory
        if part == "controls":
            values = run.policy.values(run.timeline, steps.times, steps.inside)
        elif part == "switching":
            values = solution.samples(steps.edges).switching
        else:
            values = (run.states if part == "states" else solution.claimed.costates).on(steps)
        yield steps.times.ravel(), values.reshape(steps.times.size, -1), _style(number)


def _shade(axis: Axes, solution: Solution, control: str) -> None:
    for arc in solution.arcs[control]:
        if arc.kind in _SHADES:
            axis.axvspan(arc.start, arc.end, color=_SHADES[arc.kind], linewidth=0, zorder=0)


def _draw_limits(axis: Axes, solution: Solution, state: str, times: Array) -> bool:
    model = solution.model
    limits = {**model.constraints, **{name: limit for name, (_, limit) in state_limits(model).items()}}
    active = [c for name, c in limits.items() if c.left == Name(state) and solution.constraints[name].active]
    for constraint in active:
        view = axis.get_ylim()
        axis.plot(times, solution.trajectory.along(constraint.right, times), color="black", linestyle=":", linewidth=1)
        axis.set_ylim(view)
    return bool(active)


@styled
def policy_figure(solutions: Mapping[str, Solution]) -> Figure:
    """Draw solutions of one model over each other. The first supplies the states and the arcs."""
    first = next(iter(solutions.values()))
    model, problem = first.model, first.problem
    states, controls = list(model.states)[:_MOST_PANELS], list(model.controls)[:_MOST_PANELS]
    switching = any(arc.kind == "singular" for arcs in first.arcs.values() for arc in arcs) or problem.is_linear.any()
    sections = {"states": states, "controls": controls, "switching": controls * bool(switching), "costates": states}
    sizes = measure(problem, first.claimed)
    negligible = 1e-6 * sizes.cost / sizes.states
    widest = max(len(states), len(controls))
    columns = widest if widest <= 4 else math.ceil(widest / math.ceil(widest / 4))
    heights = {part: math.ceil(len(names) / columns) for part, names in sections.items() if names}
    cut = widest < max(len(model.states), len(model.controls))
    title = model.name + (f" (the first {_MOST_PANELS} of each)" if cut else "")
    figure = new_figure(max(2.9 * columns, 7), 2.0 * sum(heights.values()) + 0.9, title)
    grid = figure.add_gridspec(sum(heights.values()), 12)
    handles: list[Any] = [Line2D([], [], label=label(name), **_style(i)) for i, name in enumerate(solutions)]
    top, limited = 0, False
    for part, height in heights.items():
        names = sections[part]
        across = math.ceil(len(names) / height)
        curves = list(_curves({"": first} if part == "states" else solutions, part))
        for index, name in enumerate(names):
            row, column = divmod(index, across)
            axis = figure.add_subplot(grid[top + row, column * 12 // across : (column + 1) * 12 // across])
            for times, values, style in curves:
                axis.plot(times, values[:, index], **style)
            if part == "states":
                axis.set_title(titled(name, model.states[name].description, int(11 * figure.get_figwidth() / across)))
                if problem.baseline is not None:
                    axis.plot(times, problem.baseline.states(times)[:, index], color=GREY, linewidth=1.1, zorder=1)
                limited |= _draw_limits(axis, first, name, times)
            elif part == "costates":
                axis.set_title(f"costate of {label(name, 24)}")
                # Or the rounding errors of a costate that is zero would fill the panel.
                if np.abs(axis.get_ylim()).max() < negligible[index]:
                    axis.set_ylim(-1, 1)
            else:
                _shade(axis, first, name)
                described = titled(name, model.controls[name].description, int(11 * figure.get_figwidth() / across))
                axis.set_title(described if part == "controls" else f"switching function ∂H/∂{label(name, 16)}")
                if part == "switching":
                    axis.axhline(0, color=GREY, linewidth=0.8)
            axis.set_xlim(model.time.start, first.trajectory.end_time)
            if top + row + 1 == sum(heights.values()):
                axis.set_xlabel(time_label(model))
        top += height
    if problem.baseline is not None:
        handles.append(Line2D([], [], color=GREY, linewidth=1.1, label="baseline policy"))
    if limited:
        handles.append(Line2D([], [], color="black", linestyle=":", linewidth=1, label="limit"))
    kinds = {arc.kind for name in controls for arc in first.arcs[name]}
    handles += [Patch(color=shade, label=_SHADE_NAMES[kind]) for kind, shade in _SHADES.items() if kind in kinds]
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 2 * max(columns, 2)))
    return figure
