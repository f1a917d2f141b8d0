"""The network with its weak points, and the routes by which readings reach one agent."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...errors import listing
from ...network.faults import covers
from ...network.graph import Link
from ...records.weak_points import WeakPoints, read_weak_points
from ...util.arrays import Array
from ...util.number_text import counted
from ..run_data import RunData
from ..wording import shortened
from .errors import top_height
from .placement import place
from .style import BLUE, GREY, HALF, ORANGE, PALE, PURPLE, RED, SKY, Legend, Plot, add_legend, new_figure

_MOST_NAMED = 30
_MOST_LINKS = 2_000
_LINK = "#b8c1ca"
_ROUTE_ARROW = {"color": BLUE, "linewidth": 1.6}
_LINK_ARROW = {"color": _LINK, "linewidth": 1.0}


class _Role(NamedTuple):
    """How an agent is drawn, and its label in the legend."""

    label: str
    fill: str
    edge: str


def draw_network(run_data: RunData) -> Plot:
    names = run_data.run.agents
    links = run_data.description.links
    agent = run_data.agent
    sources = run_data.agents[agent]["sources"]
    routes = _routes(run_data)
    on_routes = {agent, *sources, *(name for link in routes for name in link)}
    figure = new_figure(HALF, top_height(run_data))
    if len(on_routes) <= _MOST_NAMED < len(names) and routes:
        whole, close = figure.subplots(2, height_ratios=(2, 1) if len(routes) < _MOST_NAMED / 3 else (1, 1))
        _draw(close, run_data, [name for name in names if name in on_routes], sorted(routes), routes)
    else:
        whole = figure.subplots()
    every = -(-len(links) // _MOST_LINKS) or 1
    legend = _draw(whole, run_data, names, links, routes, every)
    add_legend(figure, legend, columns=3 if len(legend) > 4 else 4)

    pairs = len({frozenset(link) for link in links})
    kind = "two-way link" if links and len(links) == 2 * pairs else "link"
    caption = f"{counted(len(names), 'agent')} and {counted(pairs, kind)}"
    caption += f", of which one in {every} is drawn. " if every > 1 else ". "
    if sources:
        furthest = max(source["hops"] for source in sources.values())
        caption += (
            f"Blue marks the routes to agent {agent}{run_data.why}. "
            f"It draws on {counted(len(sources), 'other sensor')}, up to {counted(furthest, 'hop')} away."
        )
    else:
        caption += f"Agent {agent} draws on no other agent's sensor."
    return Plot(figure, caption + _weak_points_in_words(read_weak_points(run_data.run.folder)))


def _weak_points_in_words(weak: WeakPoints) -> str:
    words = ""
    if weak.nodes:
        words += f" The loss of any of these nodes blinds another agent: {listing(weak.nodes, 6)}."
    if weak.links:
        words += " The loss of a link with a cross blinds an agent."
    if weak.unchecked:
        words += f" No other sensor can check {listing(weak.unchecked, 6)}."
    return words


def _routes(run_data: RunData) -> set[Link]:
    """An agent knows only the neighbour that a reading comes by, so each route is followed backwards."""
    found: set[Link] = set()
    for source, route in run_data.agents[run_data.agent]["sources"].items():
        receiver = run_data.agent
        for _ in range(route["hops"]):
            if (step := run_data.agents[receiver]["sources"].get(source)) is None:
                break
            found.add((step["via"], receiver))
            receiver = step["via"]
    return found


def _draw(
    axes: Axes, run_data: RunData, names: list[str], links: list[Link], routes: set[Link], every: int = 1
) -> Legend:
    points = place(names, links)
    where = dict(zip(names, points, strict=True))
    named = len(names) <= _MOST_NAMED
    size = (27 if len(names) <= 12 else 22) if named else float(np.clip(600 / len(names), 3, 10))
    directed = set(links)
    legend: Legend = {}
    pairs = sorted({(min(link), max(link)) for link in links})[::every]
    _join(axes, [(where[a], where[b]) for a, b in pairs], _LINK, 1.0 if named else 0.6)
    if routes:
        segments = [] if named else [(where[a], where[b]) for a, b in sorted(routes)]
        legend["route"] = _join(axes, segments, BLUE, 1.6)
    for a, b in links if named else ():
        if (a, b) in routes or (b, a) not in directed:
            line = _ROUTE_ARROW if (a, b) in routes else _LINK_ARROW
            arrow = line | {"arrowstyle": "-|>", "mutation_scale": 11}
            axes.annotate(
                "", where[b], where[a], arrowprops=arrow | {"shrinkA": size / 2, "shrinkB": size / 2}
            )
    roles: dict[_Role, list[str]] = {}
    for name in names:
        roles.setdefault(_role(run_data, name), []).append(name)
    for role in sorted(roles, key=lambda role: run_data.agent in roles[role]):
        look: dict[str, Any] = {
            "marker": "o",
            "linestyle": "",
            "markerfacecolor": role.fill,
            "markeredgecolor": role.edge,
        }
        own_size = max(size, 8) if run_data.agent in roles[role] else size
        x, y = np.array([where[name] for name in roles[role]]).T
        axes.plot(x, y, markersize=own_size, markeredgewidth=1 if named else 0.4, clip_on=False, **look)
        legend[role.label] = Line2D([], [], markersize=8, **look)
    legend |= _mark_weak_points(axes, read_weak_points(run_data.run.folder), where, size)
    if named:
        _name(axes, where, size)
    _frame(axes, points)
    return legend


def _mark_weak_points(axes: Axes, weak: WeakPoints, where: dict[str, Array], size: float) -> Legend:
    """Each kind has a shape of its own, so that none is told by colour alone."""
    nodes = [where[name] for name in weak.nodes if name in where]
    links = [(where[a] + where[b]) / 2 for a, b in weak.links if a in where and b in where]
    sensors = [where[name] for name in weak.unchecked if name in where]
    legend: Legend = {}
    for label, points, marker, colour, own_size in (
        ("vital node", nodes, "s", RED, 1.25 * size),
        ("vital link", links, "x", RED, 0.2 * size + 3),
        ("unchecked sensor", sensors, "o", PURPLE, 1.25 * size),
    ):
        if points:
            look: dict[str, Any] = {"marker": marker, "linestyle": "", "color": colour, "fillstyle": "none"}
            width = 1.5 if size > 10 else 0.6
            axes.plot(*np.array(points).T, markersize=own_size, mew=width, clip_on=False, zorder=4, **look)
            legend[label] = Line2D([], [], markersize=8, **look)
    return legend


def _role(run_data: RunData, name: str) -> _Role:
    facts = run_data.description.agents[name]
    if name == run_data.agent:
        return _Role(f"agent {shortened(name, 20)}", "#ffd9a8", ORANGE)
    if covers(facts.outages, run_data.all_steps.stop - 1):
        return _Role("down at the end", "#f8d3cf", RED)
    if not facts.outputs:
        return _Role("no sensor", "white", GREY)
    if name in run_data.agents[run_data.agent]["sources"]:
        return _Role("sensor used", SKY, BLUE)
    return _Role("not used", PALE, GREY)


def _join(axes: Axes, segments: list[tuple[Array, Array]], colour: str, width: float) -> Line2D:
    """As one line with breaks, which takes a fraction of the room of many in the page."""
    points = np.array([(start, end, (np.nan, np.nan)) for start, end in segments]).reshape(-1, 2)
    return axes.plot(*points.T, color=colour, linewidth=width, zorder=1)[0]


def _name(axes: Axes, where: dict[str, Array], size: float) -> None:
    """Short names go inside the circles, and long ones beside them, away from the middle."""
    points = np.array(list(where.values()))
    inside = max(map(len, where)) <= 4
    in_a_row = np.ptp(points[:, 1]) == 0
    for name, point, (x, y) in zip(where, points, points - points.mean(axis=0), strict=True):
        # In a row they take turns above and below.
        angle = np.pi * (point[0] % 2 - 0.5) if in_a_row else np.arctan2(y, x)
        across = 0.0 if inside else np.cos(angle)
        up = 0.0 if inside else np.sin(angle)
        axes.annotate(
            shortened(name, 24 if in_a_row else 18),
            point,
            (across * (size / 2 + 3), up * (size / 2 + 7)),
            textcoords="offset points",
            ha="center" if abs(across) < 0.15 else "left" if across > 0 else "right",
            va="center_baseline",
            fontsize=8,
            zorder=5,
        )


def _frame(axes: Axes, points: Array) -> None:
    low = points.min(axis=0)
    high = points.max(axis=0)
    margin = 0.1 * (high - low).max() or 1.0
    axes.set_xlim(low[0] - margin, high[0] + margin)
    axes.set_ylim(low[1] - margin, high[1] + margin)
    axes.set_axis_off()
