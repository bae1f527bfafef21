"""Breakers, fuses and switches on the feeder's drawing, each near its own end of the line."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dgda.arrays import Floats
from dgda.network.data import ENDS
from dgda.network.feeder import Feeder
from dgda.output.style import BLUE, INK, ORANGE
from dgda.result import Device

_FROM_BUS = 11.0  # points, or less on a short line
_OLD = {
    "breaker": ("Breaker", "s"),
    "fuse": ("Fuse", "d"),
    "disconnector": ("Disconnector", "o"),
    "remote_switch": ("Remote switch", "^"),
}
_NEW = {"manual": ("New manual switch", "o", ORANGE), "remote": ("New remote switch", "^", BLUE)}


def _spot(feeder: Feeder, k: int, route: Floats, end: str) -> Floats:
    """A tie's own switch has no end, and sits a quarter of the way along. Routes run away from the substation."""
    a, b = feeder.graph.ends[k]
    route = route[-2:] if feeder.normally_closed[k] else route  # laterals may share the stretch before their corner
    route = route[::-1] if (end == ENDS[1]) != (feeder.normal.parent[a] == b) else route
    distance = np.concatenate([[0], np.hypot(*np.diff(route, axis=0).T).cumsum()])
    along = min(_FROM_BUS, 0.36 * distance[-1]) if end else distance[-1] / 4
    return np.array([np.interp(along, distance, part) for part in route.T])


def draw_switches(axes: Axes, feeder: Feeder, plan: Sequence[Device], routes: Sequence[Floats], scale: float) -> Floats:
    """Returns the box round each mark."""
    groups = []
    for column, (label, marker) in _OLD.items():
        cells = [getattr(line, f"{column}_end") for line in feeder.network.lines]
        spots = [
            _spot(feeder, k, routes[k], end) for k, cell in enumerate(cells) for end in ENDS if cell in (end, "both")
        ]
        groups.append((spots, label, marker, 5 * scale, "white", INK))
    for kind, (label, marker, colour) in _NEW.items():
        new = [(feeder.line_index[d.location], d.end) for d in plan if d.kind == "switch" and d.type == kind]
        groups.append(([_spot(feeder, k, routes[k], end) for k, end in new], label, marker, 8 * scale, colour, INK))
    boxes = [np.zeros((0, 4))]
    for spots, label, marker, size, face, edge in (group for group in groups if group[0]):
        at = np.array(spots)
        axes.plot(*at.T, marker, markersize=size, mfc=face, mec=edge, mew=0.7, label=label)
        boxes.append(np.hstack([at - size / 2, at + size / 2]))
    return np.vstack(boxes)
