"""With fault records: the zone that stays dead round a fault, and which lines can be switched."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from dgda.model.data import Structure
from dgda.model.devices import of_kind, working
from dgda.model.switching import constraint_served_if_reached, own_sources
from dgda.network.data import ENDS


def constraint_isolation(m: pyo.ConcreteModel, structure: Structure) -> None:
    """A new switch counts as available only in the stages in which it can have been worked."""
    problem = structure.problem
    feeder, ends = problem.feeder, problem.feeder.graph.ends.tolist()
    new: dict[tuple[int, int], list[int]] = {}
    for c in of_kind(problem, "switch"):
        row = problem.candidates.rows[c]
        new.setdefault((row.place, ENDS.index(row.end or ENDS[0])), []).append(c)
    lines, ties = ([k for k in m.lines if feeder.normally_closed[k] == closed] for closed in (True, False))
    m.dead = pyo.Var(m.buses, bounds=(0, 1))

    def switches(k: int, *at: int) -> Any:
        return sum(m.can_work[k, end] + sum(working(m, c) for c in new.get((k, end), ())) for end in at)

    @m.Constraint(lines, [0, 1])
    def zone_begins(m: Any, k: int, end: int) -> Any:
        return m.dead[ends[k][end]] + switches(k, end) >= m.faulted[k]

    @m.Constraint(lines, m.signs)
    def zone_spreads(m: Any, k: int, sign: int) -> Any:
        return sign * (m.dead[ends[k][0]] - m.dead[ends[k][1]]) <= switches(k, 0, 1) + 1 - m.line_up[k]

    @m.Constraint(m.lines, [0, 1], m.periods)
    def open_in_zone(m: Any, k: int, end: int, t: int) -> Any:
        return m.closed[k, t] + m.dead[ends[k][end]] <= 1

    @m.Constraint(lines, m.periods)
    def closed_without_switch(m: Any, k: int, t: int) -> Any:
        return m.closed[k, t] + switches(k, 0, 1) + m.dead[ends[k][0]] >= m.line_up[k]

    @m.Constraint(ties, m.periods)
    def tie_if_ready(m: Any, k: int, t: int) -> Any:
        return m.closed[k, t] <= switches(k, 0)


def constraint_reach(m: pyo.ConcreteModel, structure: Structure) -> None:
    """A bus is served only over a path of buses outside the zone, from a substation, a closed tie or a generator.

    The balance implies this for whole switches; these rows tell a fraction of one what it is worth. Aid
    climbs the normal tree while it can, and serves all that hangs below the bus where it stays.
    """
    feeder, normal, own = structure.problem.feeder, structure.normal, own_sources(m, structure)
    fed = [b for b in m.buses if not feeder.source[b]]
    m.aid_kept = pyo.Var(fed, m.periods, within=pyo.NonNegativeReals)
    m.aid_passed = pyo.Var(fed, m.periods, bounds=lambda m, b, t: (0, m.line_up[int(normal.via[b])]))
    m.reached = pyo.Var(m.buses, m.periods, bounds=(0, 1))

    @m.Constraint(fed, m.periods)
    def aid_climbs(m: Any, b: int, t: int) -> Any:
        below = sum(m.aid_passed[other, t] for other, k in feeder.graph.beside[b] if normal.via[other] == k)
        return m.aid_kept[b, t] + m.aid_passed[b, t] <= own(b, t) + below

    @m.Constraint(fed, m.periods)
    def aid_stops_at_zone(m: Any, b: int, t: int) -> Any:
        return m.aid_passed[b, t] + m.dead[int(normal.parent[b])] <= 1

    @m.Constraint(fed, m.periods)
    def reached_from_above(m: Any, b: int, t: int) -> Any:
        return m.reached[b, t] <= m.line_up[int(normal.via[b])] * m.reached[int(normal.parent[b]), t] + m.aid_kept[b, t]

    @m.Constraint(fed, m.periods)
    def not_reached_in_zone(m: Any, b: int, t: int) -> Any:
        return m.reached[b, t] + m.dead[b] <= 1

    constraint_served_if_reached(m, structure)
