"""OpenDSS circuits as a balanced equivalent, whose error against OpenDSS's own solution is measured."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from dgda.errors import InputError, refuse
from dgda.network.checks import check_size
from dgda.network.data import Line, Network
from dgda.network.feeder import Feeder
from dgda.network.formats.draft import Draft
from dgda.network.formats.dss_branches import Branch, Terminal, line_of, merged_phases, terminals, transformer_of
from dgda.network.formats.dss_script import Script
from dgda.network.powerflow import peak_flow

_LARGE_LOSS_ERROR, _LARGE_VOLTAGE_ERROR_PU = 0.1, 0.02


@dataclass(frozen=True)
class _Solved:
    """OpenDSS's unbalanced solution."""

    loss_kw: float
    phasors_pu: dict[str, dict[int, complex]]  # by bus and node

    def sizes(self, bus: str) -> list[float]:
        """Of its phases; a neutral or a dead node has next to no voltage."""
        return [abs(v) for v in self.phasors_pu.get(bus, {}).values() if abs(v) > 0.3]


def read(path: Path) -> Network:
    draft = Draft(path)
    script = Script(path, draft)
    if not script.dss.Basic.NumCircuits():
        raise refuse(path, "defines no circuit", 'Give the master file, which holds "New Circuit".')
    try:
        solved = _solve(script, draft)
        branches = [
            branch for name in script.dss.Circuit.AllElementNames() for branch in _add(script, draft, name, solved)
        ]
    except (opendssdirect.DSSException, np.linalg.LinAlgError, ZeroDivisionError) as error:
        raise refuse(path, f"holds an element that cannot be converted ({error})", "Check its data.") from None
    finally:
        script.dss.Basic.ClearAll()
    _add_branches(draft, branches)
    draft.drop_unfed()
    network = draft.finish()
    return replace(network, notes=(*network.notes, _error_note(network, solved)))


def _solve(script: Script, draft: Draft) -> _Solved:
    dss = script.dss
    check_size(draft.file, dss.Circuit.NumCktElements() // 5, "buses")
    script.send("set tolerance=1e-8 maxiterations=200 maxcontroliter=200", draft.file)
    script.send("solve", draft.file)
    if not dss.Solution.Converged():
        raise refuse(draft.file, "OpenDSS finds no power flow", "Check that loads are in kW and voltages in kV.")
    phasors = {}
    for index, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        volts, base_kv = np.array(dss.Bus.Voltages(), dtype=float).view(complex), dss.Bus.kVBase()
        if not base_kv and np.abs(volts).max(initial=0) > 1:
            raise refuse(draft.file, f"bus {bus} has no base voltage", 'Add "Set VoltageBases" and "CalcVoltageBases".')
        place = script.coordinates.get(bus) or ((dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else ())
        draft.add_bus(bus, float(f"{base_kv * math.sqrt(3):.9g}") or 1.0, *place)
        phasors[bus] = dict(zip(dss.Bus.Nodes(), (volts / (1000 * base_kv or 1)).tolist(), strict=True))
    return _Solved(dss.Circuit.Losses()[0] / 1000, phasors)


def _add(script: Script, draft: Draft, full_name: str, solved: _Solved) -> Iterator[Branch]:
    """Enter an element at its bus, or yield it as a branch."""
    dss, (kind, _, name) = script.dss, full_name.lower().partition(".")
    dss.Circuit.SetActiveElement(full_name)
    element = dss.CktElement
    ends = terminals(dss, solved.phasors_pu)
    closed = [not element.IsOpen(k + 1, 0) for k in range(len(ends))]
    known = all(end.bus in draft.buses for end in ends)
    if kind == "line" and known and not element.Enabled():
        draft.note("Disabled lines count as open ties", name)
        yield replace(line_of(dss, draft, kind, name, ends), live=(False, False), is_switch=True)
    elif not element.Enabled():
        draft.note("Disabled elements are left out", f"{kind}.{name}")
    elif kind in ("line", "reactor") and len(ends) == 2 and ends[0].bus != ends[1].bus:
        yield replace(line_of(dss, draft, kind, name, ends), live=(closed[0], closed[1]))
    elif kind == "transformer":
        yield from transformer_of(dss, draft, name, ends, all(closed))
    elif kind == "capacitor" and ends[0].bus != ends[-1].bus:
        draft.note("Series capacitors count as lines of no impedance", name)
        yield Branch(Line(name, ends[0].bus, ends[1].bus, 0, 0), ends[0].phases, (closed[0], closed[1]))
    elif kind in ("vsource", "load", "capacitor", "reactor", "generator", "pvsystem", "storage"):
        if closed[0]:
            _add_at_bus(dss, draft, kind, name, ends[0], solved)
        else:
            draft.note("Elements behind an open terminal are left out", f"{kind}.{name}")
    elif kind != "regcontrol":
        draft.note("Elements of these kinds are left out", kind)


def _add_at_bus(dss: Any, draft: Draft, kind: str, name: str, end: Terminal, solved: _Solved) -> None:
    sizes = solved.sizes(end.bus) or [1.0]
    drawn_kva = complex(np.array(dss.CktElement.Powers(), dtype=float).view(complex).sum())
    if kind == "vsource":
        draft.add_source(end.bus, round(float(np.mean(sizes)), 4))
        draft.note("Sources hold their solved voltage, with no impedance behind them")
    elif kind == "load":
        dss.Loads.Name(name)
        scale = dss.Solution.LoadMult() if dss.Loads.Status() == 0 else 1
        draft.add_load(end.bus, complex(dss.Loads.kW(), dss.Loads.kvar()) * scale)
        if dss.Loads.Model() != 1:
            draft.note("Loads that depend on voltage count as constant power", name)
        if scale != 1:
            draft.note(f"Loads are scaled by LoadMult, {scale:g}")
    elif kind == "capacitor":
        dss.Capacitors.Name(name)
        if not all(dss.Capacitors.States()):
            draft.note("Capacitor steps that are off at peak load count as on", name)
        rated_kv = end.nominal_kv(draft, dss.CktElement.NumPhases())
        draft.add_bank(end.bus, -1j * dss.Capacitors.kvar() * (rated_kv / dss.Capacitors.kV()) ** 2, name)
    elif kind == "reactor":
        draft.add_shunt(end.bus, drawn_kva / float(np.mean(np.square(sizes))))
    else:
        draft.note("Generators, PV systems and storage keep their solved power", name)
        draft.add_generation(end.bus, -complex(np.round(drawn_kva, 3)), name)


def _add_branches(draft: Draft, branches: list[Branch]) -> None:
    if any_switch := any(branch.is_switch for branch in branches):
        draft.note("Only switches can be switched; a failed line is isolated all the same")
    groups: dict[object, list[Branch]] = defaultdict(list)
    for branch in branches:
        groups[frozenset((branch.line.from_bus, branch.line.to_bus)), all(branch.live)].append(branch)
    seen: Counter[str] = Counter()
    for branch in (branch for group in groups.values() for branch in merged_phases(draft, group)):
        seen[name := branch.line.line] += 1
        line = replace(
            branch.line,
            line=name + f"#{seen[name]}" * (seen[name] > 1),
            status="closed" if all(branch.live) else "open",
            switchable=branch.is_switch or not any_switch or not all(branch.live),
        )
        draft.add_line(line, branch.shunts_kva, branch.live)


def _error_note(network: Network, solved: _Solved) -> str:
    try:
        feeder = Feeder(network)
        flow = peak_flow(feeder)
    except InputError:
        return "The balanced equivalent cannot carry the peak load, though OpenDSS solves the circuit"
    loss_kw = flow.total_loss * feeder.base_kva
    pairs = [(abs(v), sizes) for v, bus in zip(flow.v, feeder.bus_ids, strict=True) if (sizes := solved.sizes(bus))]
    mean = max((abs(v - np.mean(sizes)) for v, sizes in pairs), default=0)
    worst = max((abs(v - size) for v, sizes in pairs for size in sizes), default=0)
    error = loss_kw / solved.loss_kw - 1 if solved.loss_kw > 1e-6 else 0
    note = (
        f"At peak load the balanced equivalent loses {loss_kw:,.1f} kW and OpenDSS {solved.loss_kw:,.1f} "
        f"({error:+.1%}). Its voltages are off by up to {mean:.4f} pu from a bus's mean and {worst:.4f} from one phase"
    )
    if abs(error) > _LARGE_LOSS_ERROR or worst > _LARGE_VOLTAGE_ERROR_PU:
        note += (
            ". Unbalance makes this error large: narrow the voltage limits by as much, and check the plan in OpenDSS"
        )
    return note
