"""The input that the plant was given."""

from __future__ import annotations

from ..run_data import NothingToDraw, RunData
from .style import BLUE, Legend, Plot, add_legend, stacked_panels
from .time_axis import mark_events, shared_time_axis

_MOST_INPUTS = 6


def draw_inputs(run_data: RunData) -> Plot:
    run_data.require_steps()
    count = len(run_data.description.u0)
    if not count:
        raise NothingToDraw("The plant has no input.")
    shown = min(count, _MOST_INPUTS)
    inputs = run_data.bins(shown)
    for chunk, plant in run_data.read(run_data.steps):
        inputs.add(chunk.start, plant["inputs"][:, :shown])
    height = 1.6 if shown == 1 else 1.15
    figure, panels = stacked_panels({f"input {index + 1}": height for index in range(shown)}, margin=0.7)
    legend: Legend = {}
    for index, (title, axes) in enumerate(panels.items()):
        low = inputs.low[:, index]
        if inputs.size == 1:
            axes.plot(run_data.at(inputs.starts), low, color=BLUE, drawstyle="steps-post")
        else:
            axes.fill_between(
                run_data.at(inputs.middles), low, inputs.high[:, index], color=BLUE, linewidth=0.8
            )
        axes.set_title(title)
        axes.locator_params(axis="y", nbins=4)
        legend |= mark_events(axes, run_data)
    shared_time_axis(panels.values(), run_data)
    add_legend(figure, legend)

    caption = "The input as it was really applied, within its bounds."
    if shown < count:
        caption += f" These are the first {shown} of {count:,} inputs."
    if inputs.size > 1:
        caption += f" The curves span the lowest and highest value of each {inputs.size:,} steps."
    return Plot(figure, caption)
