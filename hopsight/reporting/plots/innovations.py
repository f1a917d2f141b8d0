"""Whether the readings bear the model out. This needs no truth."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ...records.judging.innovations import normalised_innovations
from ..binning import Bins
from ..run_data import NothingToDraw, RunData
from ..wording import shortened
from .style import SERIES, SKY, Legend, Plot, add_legend, rows_height, stacked_panels
from .time_axis import draw_faults, draw_ratios, lanes_height, mark_alarms, shared_time_axis

_MOST_OUTPUTS = 4


def draw_innovations(run_data: RunData) -> Plot:
    squares = run_data.overview.innovations
    if not squares.known:
        raise NothingToDraw("No agent has a reading, a prediction and a std for it in these steps.")
    agents = run_data.description.agents
    columns = [column for column, agent in enumerate(agents.values()) if agent.outputs]
    names = [run_data.run.agents[column] for column in columns]
    name = run_data.agent
    if run_data.why:
        distances = np.abs(np.log(squares.late_mean[columns]))
        name = names[np.argmax(np.nan_to_num(distances, nan=-1))]
    elif name not in names:
        raise NothingToDraw(
            f"Agent {name} has no sensor, and so no innovations. Choose an agent that has one."
        )

    heights = {"one": 1.7, "all": max(0.9, rows_height(len(names))), "faults": lanes_height(run_data)}
    figure, panels = stacked_panels(heights, margin=1.3)
    samples = _samples(run_data, name)
    legend = _draw_one(panels["one"], run_data, name, samples) | mark_alarms(panels["one"], run_data)
    panels["all"].set_title("Every agent with a sensor")
    draw_ratios(panels["all"], run_data, squares, squares.mean[:, columns], names, "mean square")
    if "faults" in panels:
        draw_faults(panels["faults"], run_data)
    shared_time_axis(panels.values(), run_data)
    add_legend(figure, legend, columns=6)

    caption = (
        "A normalised innovation is a reading less its prediction, over the std that the model gives that "
        f"difference. If the model is right, 19 in 20 lie within ± 2. The dots are those of agent {name}"
    )
    if run_data.why and len(names) > 1:
        caption += ", whose mean square is furthest from 1"
    if samples.size > 1:
        caption += f", for one step in {samples.size:,}"
    if len(agents[name].outputs) > _MOST_OUTPUTS:
        caption += f", for its first {_MOST_OUTPUTS} outputs"
    over = f" over {squares.size:,} steps" if squares.size > 1 else ""
    caption += (
        f". The rows below show mean squares{over}: red where the readings surprise the agent, blue where "
        "they are calmer than Q and R say, and grey in a gap."
    )
    return Plot(figure, caption)


def _samples(run_data: RunData, name: str) -> Bins:
    outputs = min(len(run_data.description.agents[name].outputs), _MOST_OUTPUTS)
    samples = run_data.bins(outputs)
    for chunk, plant in run_data.read(run_data.steps):
        values = normalised_innovations(run_data.description, name, plant, run_data.stored.rows(name, chunk))
        samples.add(chunk.start, values[:, :outputs])
    return samples


def _draw_one(axes: Axes, run_data: RunData, name: str, samples: Bins) -> Legend:
    sizes = np.abs(samples.sample[np.isfinite(samples.sample)])
    reach = max(4.0, 1.5 * float(np.quantile(sizes, 0.95))) if sizes.size else 4.0
    legend: Legend = {}
    for row, output in enumerate(run_data.description.agents[name].outputs[:_MOST_OUTPUTS]):
        # What is off the scale stays in sight at its edge.
        values = samples.sample[:, row].clip(-reach, reach)
        label = shortened(output, 28) if output else f"output {row + 1}"
        (legend[label],) = axes.plot(
            run_data.at(samples.starts), values, ".", color=SERIES[row], markersize=3.5
        )
    legend["± 2"] = axes.axhspan(-2, 2, color=SKY, alpha=0.6, linewidth=0, zorder=0)
    axes.set_ylim(-1.05 * reach, 1.05 * reach)
    axes.set_title(f"Normalised innovations of agent {name}")
    return legend
