"""The feeder with the plan on it. The axes count in points, so that labels can be kept apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from dgda.arrays import Floats
from dgda.network.feeder import Feeder
from dgda.output.layout import from_coordinates, one_line, routes
from dgda.output.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, WIDE, shortened
from dgda.output.switches import draw_switches
from dgda.result import Device

_WIDTH, _MARGIN, _LEGEND = 72 * WIDE, 34.0, 22.0
_USUAL_HEIGHT, _MOST_HEIGHT = 760.0, 3000.0
_ROW = 11.0, 34.0  # the least and the most
_MOST_LABELS = 1500
_SIDES = ((0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0))
_MARKS = {"generator": ("o", RED, 13), "battery": ("h", PURPLE, 10), "capacitor": ("D", GREEN, 5.5)}


def _positions(feeder: Feeder) -> tuple[Floats, float, bool]:
    """And the drawing's height, and whether it is a one-line diagram."""
    given, room = from_coordinates(feeder), _WIDTH - 2 * _MARGIN
    at = one_line(feeder) if given is None else given
    at = at - at.min(axis=0)
    across, up = np.maximum(at.max(axis=0), 1e-12)
    if given is None:
        at *= min(room / across, 90), min(np.clip(_USUAL_HEIGHT / up, *_ROW), _MOST_HEIGHT / up)
    else:
        at *= min(room / across, min(_USUAL_HEIGHT, 160 + 8 * len(at)) / up)
    at += (_WIDTH - at[:, 0].max()) / 2, _MARGIN
    return at, at[:, 1].max() + _MARGIN, given is None


def _dots(route: Floats) -> Floats:
    distance = np.concatenate([[0], np.hypot(*np.diff(route, axis=0).T).cumsum()])
    return np.column_stack([np.interp(np.arange(0, distance[-1], 3), distance, part) for part in route.T])


class _Labels:
    """Each takes the first free spot round its anchor. A plain one that finds none is left out."""

    def __init__(self, axes: Axes, height: float, marks: Floats, wires: Sequence[Floats]) -> None:
        self._axes, self._height, self._taken, self._wires = axes, height, marks, wires

    def _boxes(self, anchors: Floats, half: Floats, gaps: Sequence[float]) -> Iterator[tuple[Floats, Floats]]:
        for gap in gaps:
            for anchor in anchors:
                for side in np.array(_SIDES):
                    centre = anchor + side * (half + gap)
                    low, high = centre - half, centre + half
                    inside = low.min() >= 0 and high[0] <= _WIDTH and high[1] <= self._height
                    if inside and not ((self._taken[:, :2] < high) & (self._taken[:, 2:] > low)).all(axis=1).any():
                        yield anchor, np.concatenate([low, high])

    def put(self, text: str, anchors: Floats, size: float, gap: float, colour: str | None = None) -> None:
        """A coloured one matters, so it may cover a wire or stand off on a leader."""
        font = FontProperties(size=size, weight="bold" if colour else "normal")
        text = shortened(text, 22 if colour else 12)
        half = np.array([text_to_path.get_text_width_height_descent(text, font, False)[0] + 2, 1.2 * size]) / 2
        clear = (
            (anchor, box)
            for wires in self._wires
            for anchor, box in self._boxes(anchors, half, [gap])
            if not ((wires > box[:2]) & (wires < box[2:])).all(axis=1).any()
        )
        found = next(clear, None)
        if found is None and colour:
            found = next(self._boxes(anchors, half, [gap + 6 * step for step in range(12)]), None)
        if found is None:
            return
        anchor, box = found
        self._taken, (x, y) = np.vstack([self._taken, box]), (box[:2] + box[2:]) / 2
        if np.hypot(*(nearest := anchor.clip(box[:2], box[2:])) - anchor) > 1.5 * gap + 1:
            self._axes.plot(*np.array([anchor, nearest]).T, color=colour, linewidth=0.5)
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85} if colour else None
        self._axes.text(
            x, y - 0.36 * size, text, font=font, color=colour or "#5f6368", ha="center", bbox=backing, parse_math=False
        )


def _label(location: str, plan: Sequence[Device], kinds: Container[str]) -> str:
    """With the number of units of a kind if there are several, and any years but the first."""
    here = [device for device in plan if device.location == location and device.kind in kinds]
    most, years = max(Counter(device.kind for device in here).values(), default=1), sorted({d.year for d in here})
    return location + f" \N{MULTIPLICATION SIGN}{most}" * (most > 1) + f" yr {','.join(map(str, years))}" * any(years)


def draw_feeder(feeder: Feeder, plan: Sequence[Device], with_switches: bool = False) -> Figure:
    at, height, square = _positions(feeder)
    legend = _LEGEND * (1 + (with_switches or len({device.kind for device in plan}) > 3))
    figure = Figure((WIDE, (height + legend) / 72))
    axes = figure.add_axes((0, 0, 1, height / (height + legend)), xlim=(0, _WIDTH), ylim=(0, height))
    axes.set_axis_off()
    paths, crowded = routes(feeder, at, square), len(at) > 150
    built = np.zeros(len(paths), dtype=bool)
    built[[feeder.line_index[device.location] for device in plan if device.kind == "tie"]] = True
    looks: list[tuple[str, Any, dict[str, Any]]] = [
        ("Line", feeder.normally_closed, {"color": INK, "linewidth": 0.7 if crowded else 1.1}),
        (
            "Open tie",
            feeder.exists & ~feeder.normally_closed,
            {"color": ORANGE, "linewidth": 0.4 if crowded else 0.8, "ls": "--"},
        ),
        ("Tie not built", ~feeder.exists & ~built, {"color": GREY, "linewidth": 1, "linestyle": ":"}),
        ("New tie", built, {"color": BLUE, "linewidth": 2.4}),
    ]
    for name, chosen, look in looks:
        if chosen.any():
            axes.add_collection(LineCollection([paths[k] for k in np.flatnonzero(chosen)], label=name, **look))
    radius = np.full(len(at), 1.2 if crowded else 2.0)
    axes.plot(*at.T, "o", color=INK, markersize=2 * radius[0], markeredgewidth=0)
    notable: dict[int, str] = {}
    groups: dict[str, tuple[list[int], tuple[str, str, float]]] = {
        "substation": (np.flatnonzero(feeder.source).tolist(), ("s", INK, 9))
    }
    for kind, mark in _MARKS.items():
        if buses := [feeder.bus_index[device.location] for device in plan if device.kind == kind]:
            groups[f"new {kind}"] = buses, mark
    for name, (buses, (marker, colour, size)) in groups.items():
        axes.plot(*at[buses].T, marker, color=colour, markersize=size, mec="white", mew=0.6, label=name.capitalize())
        radius[buses] = np.maximum(radius[buses], size / 2)
        notable = dict.fromkeys(buses, colour) | notable
    gear = draw_switches(axes, feeder, plan, paths, 0.6 if crowded else 1) if with_switches else np.zeros((0, 4))
    figure.legend(
        loc="upper center", ncols=8 if legend == _LEGEND else 6, fontsize=8, borderaxespad=0.2, columnspacing=1.4
    )

    dots = [_dots(path) for path in paths]
    solid = [dots[k] for k in np.flatnonzero(feeder.normally_closed | built)]
    wires = np.vstack(dots), np.vstack([*solid, np.zeros((0, 2))])  # a label crosses a faint tie only if it must
    labels = _Labels(axes, height, np.vstack([np.hstack([at - radius[:, None], at + radius[:, None]]), gear]), wires)
    for bus, colour in notable.items():
        labels.put(_label(feeder.bus_ids[bus], plan, _MARKS), at[[bus]], 8.5, radius[bus] + 0.5, colour)
    for k in np.flatnonzero(built):
        spots = paths[k][[10, 8, 12, 6, 14, 4, 16]]
        others = np.vstack([(np.inf, np.inf), *(dots[other] for other in np.flatnonzero(built) if other != k)])
        room = np.linalg.norm(spots[:, None] - others, axis=2).min(axis=1).clip(0, 40)  # so as to name just one tie
        labels.put(_label(feeder.line_ids[k], plan, ["tie"]), spots[np.argsort(-room, kind="stable")], 8.5, 3, BLUE)
    for bus in range(len(at)) if len(at) <= _MOST_LABELS else ():
        if bus not in notable:
            labels.put(feeder.bus_ids[bus], at[[bus]], 6 if crowded else 7.5, radius[bus] + 0.2)
    return figure
