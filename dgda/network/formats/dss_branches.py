"""OpenDSS lines and transformers as balanced branches that lose and drop the same under balanced load.

A branch of n phases carries all its power on those n, so its impedance counts 3/n times.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgda.arrays import Complexes
from dgda.errors import refuse
from dgda.network.data import Line
from dgda.network.formats.draft import Draft

_DEFAULT_AMPS = 400  # what OpenDSS gives a line that states no rating
_MEANS = ("ratio", "ratio_min", "ratio_max", "v_set_pu")
_OHMS = ("r_ohm", "x_ohm", "compensation_r_ohm", "compensation_x_ohm")


@dataclass(frozen=True)
class Terminal:
    bus: str
    nodes: tuple[int, ...]
    phasors: Complexes  # by conductor, its balanced voltage in per unit; 0 for a neutral

    @property
    def phases(self) -> frozenset[int]:
        return frozenset(node for node, v in zip(self.nodes, self.phasors, strict=True) if v)

    def nominal_kv(self, draft: Draft, phases: int) -> float:
        """As OpenDSS rates equipment: between lines, but for one phase across its two conductors."""
        across = abs(self.phasors[0] - self.phasors[1:2].sum()) / math.sqrt(3)
        return draft.buses[self.bus]["kv"] * (float(across) if phases == 1 else 1)


@dataclass(frozen=True)
class Branch:
    line: Line
    phases: frozenset[int]
    live: tuple[bool, bool] = (True, True)  # by end
    shunts_kva: tuple[complex, complex] = (0, 0)
    is_switch: bool = False


def terminals(dss: Any, solved_pu: Mapping[str, Mapping[int, complex]]) -> list[Terminal]:
    """Of the active element. Solved angles, rounded, tell a split phase from two of three."""
    element, found = dss.CktElement, []
    for name in element.BusNames():
        bus, *given = name.lower().split(".")
        usual = [k + 1 if k < element.NumPhases() else 0 for k in range(element.NumConductors())]
        nodes = [int(node) if node.isdecimal() else 0 for node in given][: len(usual)] + usual[len(given) :]
        solved = solved_pu.get(bus, {})
        if max(map(abs, solved.values()), default=0) < 0.3:
            solved = {node: cmath.rect(1, -node * 2 * math.pi / 3) for node in (1, 2, 3)}
        volts = np.array([solved.get(node, 0) for node in nodes], dtype=complex)
        alive = np.abs(volts) > 0.3
        steps = np.round((np.angle(volts) - np.angle(volts[alive.argmax()])) / (math.pi / 3))
        found.append(Terminal(bus, tuple(nodes), alive * np.exp(1j * steps * math.pi / 3)))
    return found


def line_of(dss: Any, draft: Draft, kind: str, name: str, ends: list[Terminal]) -> Branch:
    """From the element's admittance matrix, which holds whatever codes, geometry and units made it."""
    element = dss.CktElement
    if not element.Enabled() or element.IsOpen(1, 0) or element.IsOpen(2, 0):
        element.Enabled(True)
        element.Close(1, 0)
        element.Close(2, 0)
        dss.Solution.BuildYMatrix(1, True)
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
    count, a = element.NumConductors(), max((end.phasors for end in ends), key=np.count_nonzero)
    y = np.array(element.YPrim(), dtype=float).view(complex).reshape(2 * count, 2 * count)
    used = np.flatnonzero(a)
    if not len(used):
        raise refuse(draft.file, f"{kind} {name} joins no phase", "Remove it, or join the neutrals through a line.")
    series, own, a = -y[np.ix_(used, used + count)], y[np.ix_(used, used)], a[used]
    z = complex(a.conj() @ np.linalg.solve(series, a)) * 3 / len(a) ** 2
    kv = draft.buses[ends[0].bus]["kv"]
    shunt_kva = 1j * complex(a.conj() @ (own - series) @ a).conjugate().imag * 1000 * kv**2 / 3
    amps, is_switch = element.NormalAmps(), False
    if kind == "line":
        dss.Lines.Name(name)
        is_switch = dss.Lines.IsSwitch()
    rated = kind == "line" and amps not in (0, _DEFAULT_AMPS)
    if kind == "line" and not rated:
        draft.note(f"Lines at OpenDSS's default of {_DEFAULT_AMPS} A count as unrated")
    if is_switch:
        draft.note("Switches never fail")
    line = Line(
        name,
        ends[0].bus,
        ends[1].bus,
        round(z.real, 10),
        round(z.imag, 10),
        rating_kva=amps * kv / math.sqrt(3) * len(a) if rated else None,
        outage_rate=0.0 if is_switch else None,
    )
    return Branch(line, ends[0].phases, shunts_kva=(shunt_kva, shunt_kva), is_switch=is_switch)


@dataclass(frozen=True)
class _Winding:
    end: Terminal
    rated_pu: float  # its rated voltage over its bus's
    tap: float
    tap_range: tuple[float, float]
    r_pu: float  # on the first winding's kVA


def transformer_of(dss: Any, draft: Draft, name: str, ends: list[Terminal], closed: bool) -> Iterator[Branch]:
    unit, phases, windings = dss.Transformers, dss.CktElement.NumPhases(), []
    unit.Name(name)
    for k, end in enumerate(ends):
        unit.Wdg(k + 1)
        rated_pu = unit.kV() / end.nominal_kv(draft, phases)
        windings.append(_Winding(end, rated_pu, unit.Tap(), (unit.MinTap(), unit.MaxTap()), unit.R() / 100))
    unit.Wdg(1)
    kva, x_pu = unit.kVA(), unit.Xhl() / 100
    rating, core, magnetising = (float(dss.Properties.Value(key)) for key in ("normhkva", "%noloadloss", "%imag"))
    shunt_kva = complex(core, magnetising) * kva / 100
    near, far, z_pu = windings[0], windings[1], complex(windings[0].r_pu + windings[1].r_pu, x_pu)
    if len(windings) == 3:
        star = np.array([[1, 1, -1], [1, -1, 1], [-1, 1, 1]]) @ [x_pu, unit.Xht() / 100, unit.Xlt() / 100] / 2
        legs = [complex(winding.r_pu, x) for winding, x in zip(windings, star, strict=True)]
        z_pu = legs[0] + (legs[1] + legs[2]) / 4  # a centre tap: each half carries half the load
    if len(windings) > 3 or near.end.bus == far.end.bus:
        draft.note("Transformers with over three windings, or on one bus, are left out", name)
        return

    def branch(suffix: str, a: _Winding, b: _Winding, z_pu: complex) -> Branch:
        turns = a.rated_pu * a.tap
        z = z_pu * (turns * draft.buses[a.end.bus]["kv"]) ** 2 * 1000 / kva
        line = Line(name + suffix, a.end.bus, b.end.bus, z.real, z.imag, rating_kva=rating or None)
        line = replace(line, ratio=b.rated_pu * b.tap / turns)
        return Branch(line, a.end.phases if phases > 1 else frozenset(a.end.nodes[:1]), (closed, closed))

    if len(windings) == 3 and windings[2].end.bus != far.end.bus:
        draft.note("Three windings count as a star at fixed taps, in which a negative reactance is 0", name)
        draft.add_bus(f"{name}.star", draft.buses[near.end.bus]["kv"])
        draft.add_shunt(near.end.bus, shunt_kva * closed)
        centre = replace(near, end=replace(near.end, bus=f"{name}.star"))
        for k, (pair, leg) in enumerate(zip([(near, centre), (centre, far), (centre, windings[2])], legs, strict=True)):
            yield branch(f".{k + 1}", *pair, complex(leg.real, max(leg.imag, 0)))
        return
    control = _control_of(dss, name)
    if control and control.Winding() == 1:
        near, far = far, near
    made = replace(branch("", near, far, z_pu), shunts_kva=(0, shunt_kva))
    yield replace(made, line=_regulated(draft, made.line, control, near, far, phases)) if control else made


def _control_of(dss: Any, transformer: str) -> Any:
    controls = dss.RegControls
    if dss.CktElement.HasVoltControl():
        return next((controls for _ in controls if controls.Transformer().lower() == transformer), None)
    return None


def _regulated(draft: Draft, line: Line, control: Any, near: _Winding, far: _Winding, phases: int) -> Line:
    draft.note(
        "In planning, regulators follow their set points with no steps or band, and back off at a limit", line.line
    )
    if control.MonitoredBus() or control.IsReversible():
        draft.note("Regulators watch their own output and regulate forwards only", line.line)
    kv = draft.buses[far.end.bus]["kv"]
    # The relay sees one winding: line to neutral, unless a single phase stands between two lines.
    volts = 1000 * (far.end.nominal_kv(draft, 1) if phases == 1 else kv / math.sqrt(3))
    ohms = control.PTRatio() / control.CTPrimary() * 3 / phases * (1000 * kv / math.sqrt(3) / volts)
    low, high = (far.rated_pu * tap / (near.rated_pu * near.tap) for tap in far.tap_range)
    return replace(
        line,
        ratio_min=min(low, line.ratio or 1),
        ratio_max=max(high, line.ratio or 1),
        v_set_pu=control.ForwardVreg() * control.PTRatio() / volts,
        compensation_r_ohm=control.ForwardR() * ohms,
        compensation_x_ohm=control.ForwardX() * ohms,
    )


def merged_phases(draft: Draft, group: list[Branch]) -> list[Branch]:
    """Branches between two buses on different phases, such as a bank of regulators, as one."""
    if len(group) == 1 or sum(len(branch.phases) for branch in group) > len(
        frozenset().union(*(b.phases for b in group))
    ):
        return group
    units = [branch for branch in group if branch.line.ratio] or group
    if len(units) < len(group):
        draft.note("Jumpers beside a bank are left out", *(b.line.line for b in group if not b.line.ratio))
    lines, first = [branch.line for branch in units], units[0]
    draft.note("Units on different phases count as one, at their mean tap", "+".join(line.line for line in lines))
    shares = np.array([len(branch.phases) for branch in units]) / sum(len(branch.phases) for branch in units)

    def weighted(column: str, weights: Any) -> float | None:
        values = [getattr(line, column) for line in lines]
        return None if None in values else float(weights @ values)

    columns: dict[str, Any] = {column: weighted(column, shares) for column in _MEANS}
    columns |= {column: weighted(column, shares**2) for column in _OHMS}
    columns |= {"rating_kva": weighted("rating_kva", np.ones(len(lines))), "line": "+".join(k.line for k in lines)}
    near, far = (sum(branch.shunts_kva[end] for branch in units) for end in (0, 1))
    return [replace(first, line=replace(first.line, **columns), shunts_kva=(near, far))]
