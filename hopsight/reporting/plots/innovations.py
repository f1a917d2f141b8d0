"""Whether the readings bear the model out. This needs no truth."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..run_data import NothingToDraw, RunData
from ..wording import shortened
from .style import SERIES, SKY, WIDE, Plot, add_legend, new_figure, rows_height
from .timeline import draw_faults, draw_ratios, lanes_height, step_axis

_MOST_OUTPUTS = 4


def draw_innovations(run_data: RunData) -> Plot:
    squares = run_data.overview.innovations
    if not squares.known:
        raise NothingToDraw("No agent has both a reading and an estimate in these steps.")
    agents = run_data.description.agents
    columns = [column for column, agent in enumerate(agents.values()) if agent.outputs]
    names = [run_data.run.agents[column] for column in columns]
    ratios = squares.mean[:, columns]
    name, why = run_data.agent, ""
    if run_data.why:
        means = squares.late_mean[columns]
        name = names[np.argmax(np.nan_to_num(np.abs(np.log(means)), nan=-1))]
        why = ", whose mean square is furthest from 1" * (len(names) > 1)
    elif name not in names:
        raise NothingToDraw(
            f"Agent {name} has no sensor, and so no innovations. Choose an agent that has one."
        )

    heights = {"one": 1.7, "all": max(0.9, rows_height(len(names))), "faults": lanes_height(run_data)}
    heights = {part: height for part, height in heights.items() if height}
    figure = new_figure(WIDE, 1.3 + sum(heights.values()))
    panels = figure.subplot_mosaic([[part] for part in heights], height_ratios=list(heights.values()))
    legend, every = _draw_one(panels["one"], run_data, name)
    panels["all"].set_title("Every agent with a sensor")
    draw_ratios(panels["all"], squares, ratios, names, "mean square")
    if "faults" in panels:
        draw_faults(panels["faults"], run_data)
    for part, panel in panels.items():
        step_axis(panel, run_data, labelled=part == list(panels)[-1])
    add_legend(figure, legend, columns=5)

    caption = (
        "A normalised innovation is a reading less its prediction, over the std that the model gives that "
        f"difference. If the model is right, 19 in 20 lie within ± 2. The dots are those of agent {name}{why}"
    )
    caption += f", for one step in {every:,}" * (every > 1)
    caption += f", for its first {_MOST_OUTPUTS} outputs" * (len(agents[name].outputs) > _MOST_OUTPUTS)
    caption += (
        f". The map shows mean squares{f' over {squares.size:,} steps' * (squares.size > 1)}: red where the "
        "readings surprise the agent, blue where they are calmer than Q and R say, and grey in a gap."
    )
    return Plot(figure, caption)


def _draw_one(axes: Axes, run_data: RunData, name: str) -> tuple[dict[str, Any], int]:
    outputs = run_data.description.agents[name].outputs[:_MOST_OUTPUTS]
    found = run_data.summed(len(outputs))
    for first, last, plant in run_data.read(run_data.steps):
        values = run_data.innovations(name, plant, run_data.stored.rows(name, first, last))
        found.add(first, values[:, : len(outputs)])
    sizes = np.abs(found.sample[np.isfinite(found.sample)])
    reach = max(4.0, 1.5 * float(np.quantile(sizes, 0.95))) if sizes.size else 4.0
    legend: dict[str, Any] = {}
    for row, output in enumerate(outputs):
        # What is off the scale stays in sight at its edge.
        values = found.sample[:, row].clip(-reach, reach)
        label = shortened(output, 28) if output else f"output {row + 1}"
        (legend[label],) = axes.plot(found.starts, values, ".", color=SERIES[row], markersize=3.5)
    legend["± 2"] = axes.axhspan(-2, 2, color=SKY, alpha=0.6, linewidth=0, zorder=0)
    axes.set_ylim(-1.05 * reach, 1.05 * reach)
    axes.set_title(f"Normalised innovations of agent {name}")
    return legend, found.size
