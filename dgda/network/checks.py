"""What must hold between a network's rows: sound ids and a radial normal state."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from dgda.errors import InputIssue, listed
from dgda.network.data import Network
from dgda.network.topology import Graph

log = logging.getLogger(__name__)


def check_network(network: Network) -> list[InputIssue]:
    _warn_of_idle_columns(network)
    unsound = [*_repeated_ids(network), *_bad_ends(network), *_no_source(network)]
    # Loops and unfed buses mean nothing until every line has two known ends.
    return [*unsound, *_bad_lines(network), *([] if unsound else _not_radial(network))]


def _repeated_ids(network: Network) -> Iterator[InputIssue]:
    for file, kind, ids in (
        (network.buses_file, "bus", [bus.bus for bus in network.buses]),
        (network.lines_file, "line", [line.line for line in network.lines]),
    ):
        for name, count in Counter(ids).items():
            if count > 1:
                remedy = f'Give each its own id in the column "{kind}".'
                yield InputIssue(file, f"{kind} {name}", kind, f"appears {count} times", remedy, (name,))


def _bad_ends(network: Network) -> Iterator[InputIssue]:
    buses = {bus.bus for bus in network.buses}
    for line in network.lines:
        place = (network.lines_file, f"line {line.line}")
        for column, bus in (("from_bus", line.from_bus), ("to_bus", line.to_bus)):
            if bus not in buses:
                remedy = "Correct the id or add it to buses.csv."
                yield InputIssue(*place, column, f'there is no bus "{bus}"', remedy, (line.line,))
        if line.from_bus == line.to_bus:
            yield InputIssue(*place, "to_bus", "both ends are the same bus", "Correct one.", (line.line,))


def _no_source(network: Network) -> Iterator[InputIssue]:
    if not any(bus.source for bus in network.buses):
        yield InputIssue(network.buses_file, "", "source", "no bus is a substation", "Mark one as true.")
    if not network.lines:
        yield InputIssue(network.lines_file, "", "", "has no lines", "Add a row for each line.")


def _bad_lines(network: Network) -> Iterator[InputIssue]:
    kv = {bus.bus: bus.kv for bus in network.buses}
    for line in network.lines:
        place = (network.lines_file, f"line {line.line}")
        if line.status == "candidate" and line.cost is None:
            yield InputIssue(*place, "cost", "a candidate has no cost", "Give its price.", (line.line,))
        ends = kv.get(line.from_bus, np.nan), kv.get(line.to_bus, np.nan)
        if abs(ends[0] - ends[1]) > 1e-6:
            remedy = "Correct kv, or refer the impedances to one voltage level."
            yield InputIssue(*place, "to_bus", f"joins {ends[0]:g} kV to {ends[1]:g} kV", remedy, (line.line,))


def _not_radial(network: Network) -> Iterator[InputIssue]:
    closed = np.array([line.status == "closed" for line in network.lines])
    source = np.array([bus.source for bus in network.buses])
    forest = Graph.of(network).forest(closed, np.flatnonzero(source))
    for extra in np.flatnonzero(closed & ~forest.in_tree).tolist():
        ids = tuple(network.lines[k].line for k in sorted([extra, *forest.path_between_ends(extra)]))
        a, b = forest.root[forest.graph.ends[extra]]
        problem = "these form a closed loop"
        if a != b:
            problem = f"these join the substations {network.buses[a].bus} and {network.buses[b].bus}"
        place = f"lines {', '.join(ids)}"
        yield InputIssue(network.lines_file, place, "status", problem, "Mark one of them open.", ids)
    if unfed := tuple(network.buses[b].bus for b in np.flatnonzero(~source[forest.root])):
        problem, remedy = "no closed line leads to a substation", "Add or close a line, or remove them."
        yield InputIssue(network.buses_file, f"buses {listed(unfed)}", "", problem, remedy, unfed)


def _warn_of_idle_columns(network: Network) -> None:
    if idle := [b.bus for b in network.buses if not b.source and (b.v_pu or b.rating_kva)]:
        log.warning("%s: v_pu and rating_kva apply to substations, not to: %s", network.buses_file, listed(idle))
    if stuck := [line.line for line in network.lines if line.status != "closed" and not line.switchable]:
        log.warning("%s: these ties have no switch and can never close: %s", network.lines_file, listed(stuck))
