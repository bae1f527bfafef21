"""The cheapest operating point of one period with given switches, confirmed by AC power flow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.candidates import Plan
from dgda.errors import Inoperable
from dgda.model.conditions import Conditions
from dgda.model.cones import Precision
from dgda.model.data import Data
from dgda.model.periods import Period
from dgda.model.program import Program, Solution, Start
from dgda.network.powerflow import power_flow, relay_excess
from dgda.network.topology import Forest
from dgda.operate.direct import Direct
from dgda.operate.outputs import Outputs
from dgda.operate.point import AT_LIMIT, Judge, Point

_WASTE_STEPS = 9
_FIRST_LOSS_PU = 3e-4


@dataclass(frozen=True, eq=False)
class SetPoints:
    unserved: Floats  # by bus, as a share of its load
    output: Complexes  # by candidate
    v_pu: Floats  # by bus; only those at roots matter
    generation: Floats  # by bus, the share of existing generation that runs
    banks: Floats  # and of existing capacitors
    ratio: Floats  # by line


class Dispatcher:
    """Operating points for one plan in one scenario."""

    def __init__(
        self, program: Program, conditions: Conditions, plan: Plan, precision: Precision, check: Callable[[], None]
    ) -> None:
        """`check` is called before each solve, and may raise to end the work."""
        self.problem = problem = conditions.structure.problem
        conditions = conditions.under(plan)
        self.conditions, self._program, self._precision = conditions, program, precision
        rows = problem.candidates.rows
        self._built = problem.candidates.vector(plan)
        self._devices = [c for c in plan if not rows[c].is_line and conditions.available[c]]
        self._holders = [c for c in self._devices if rows[c].holds_island]
        self.sources = np.flatnonzero(conditions.sources_up)
        self.island_roots = [rows[c].place for c in self._holders]
        self.movable = (
            conditions.may_close
            & ~conditions.must_close
            & problem.lines_with(c for c in plan if conditions.available[c])
        )
        self._forests: dict[bytes, Forest] = {}
        self._start: Start | None = None
        self._was_short, self._check = False, check
        self._judge = Judge(conditions, precision)
        self.outputs = Outputs(problem, self._devices)
        self._direct = Direct(self._judge, self.outputs)
        self._ready: dict[tuple[bytes, Period], Point | None] = {}

    def forest(self, closed: Bools) -> Forest:
        if (key := closed.tobytes()) not in self._forests:
            self._forests[key] = self.problem.feeder.graph.forest(closed, self.sources, self.island_roots)
        return self._forests[key]

    def fed(self, closed: Bools) -> Bools:
        """The buses that a substation feeds."""
        return self.conditions.sources_up[self.forest(closed).root]

    def live(self, closed: Bools) -> Bools:
        roots = self.conditions.sources_up.copy()
        roots[self.island_roots] = True
        return roots[self.forest(closed).root]

    def injections(self, output: Complexes) -> Complexes:
        by_bus = np.zeros(len(self.problem.feeder.bus_ids), dtype=complex)
        for c in self._devices:
            by_bus[self.problem.candidates.rows[c].place] += output[c]
        return by_bus

    def point(self, closed: Bools, period: Period, to_beat: float = np.inf) -> Point | None:
        """None if the switches allow no operating point, or none cheaper than `to_beat`."""
        live, point, settled = self.live(closed), None, False
        can_shed = self._is_direct(closed) and self._direct.can_shed(live, period)
        if (closed.tobytes(), period) in self._ready or not (can_shed and self._was_short):
            (point,) = self.all_served(closed, [period])
        if point is None and can_shed:
            self._check()
            settled, point = self._direct.shed(closed, self.forest(closed), live, period, to_beat)
        if point is None and not settled:
            point = self._optimised(closed, period, live, to_beat)
        if point is None and to_beat == np.inf and (live != self.fed(closed)).any():
            # An island whose reactive load is too much for its generators stays dark.
            point = self._optimised(closed, period, self.fed(closed), to_beat)
        if point is None or point.cost >= to_beat:
            return None
        self._was_short = point.is_short
        return point

    def _is_direct(self, closed: Bools) -> bool:
        return not self.problem.feeder.has_controls and bool(self.fed(closed)[self.island_roots].all())

    def all_served(self, closed: Bools, periods: Sequence[Period]) -> list[Point | None]:
        """The periods' best points where no limit is in the way. Many cost little more than one, and are kept."""
        key = closed.tobytes()
        if (new := [period for period in periods if (key, period) not in self._ready]) and self._is_direct(closed):
            points = self._direct.served(closed, self.forest(closed), self.live(closed), new)
            self._ready |= {(key, period): point for period, point in zip(new, points, strict=True)}
        return [self._ready.get((key, period)) for period in periods]

    def margins(self, closed: Bools, period: Period) -> tuple[float, Floats]:
        """The cost of all the period's hours, and how it moves with the P at which each battery is held."""
        (point,), batteries, hours = self.all_served(closed, [period]), self.outputs.batteries, len(period.hours)
        if point and point.live[self.outputs.places[batteries]].all():
            return hours * point.cost, hours * self._direct.worth(point, period)[batteries]
        self._check()
        for live in (self.live(closed), self.fed(closed)):
            data = self._data(closed, period, live)
            if solution := self._program.solve(data, self._precision, self._start):
                self._start = solution.start
                rows = np.searchsorted(self.problem.candidates.batteries, self.outputs.devices[batteries])
                return solution.cost, solution.row_duals[self._program.model.rows["on_target"][rows]]
        raise Inoperable(f"no operating point holds in hour {period.hours[0] + 1}")

    def _data(self, closed: Bools, period: Period, live: Bools) -> Data:
        waste = 1.01 * max(-period.price_per_mwh, 0) * (1 + self.problem.study.economics.loss_penalty)
        given = {"build": self._built, "closed": closed, "live": live, "waste_per_mwh": np.array([waste])}
        return self.conditions.data([period]) | given

    def _optimised(self, closed: Bools, period: Period, live: Bools, to_beat: float) -> Point | None:
        """Solve the linear program. Where it overstates losses because that pays, charge more for them."""
        price, data = period.price_per_mwh, self._data(closed, period, live)
        waste = float(data["waste_per_mwh"][0])
        # Cost hardly depends on how finely losses are drawn. Only a binding limit needs them exact.
        loss_pu = _FIRST_LOSS_PU * min(len(closed) / 70, 1) ** 2  # small feeders can afford to be exact
        rough = replace(self._precision, loss_pu=max(self._precision.loss_pu, loss_pu))
        precision = self._precision if self._was_short else rough
        for attempt in range(_WASTE_STEPS):
            self._check()
            data["waste_per_mwh"] = np.array([waste])
            cutoff = np.inf if waste else to_beat * len(period.hours)
            solution = self._program.solve(data, precision, self._start, cutoff)
            if solution is None or solution.cost >= cutoff:
                return None
            self._start = solution.start
            if point := self._confirm(closed, period, live, self._set_points(solution, live)):
                return replace(point, repaired=attempt > 0)
            if precision == self._precision:
                waste = max(10 * waste, abs(price) / 10, 0.1)
            precision = self._precision
        return None

    def _set_points(self, solution: Solution, live: Bools) -> SetPoints:
        problem, feeder = self.problem, self.problem.feeder

        def values(name: str) -> Floats:
            return solution.values[self._program.model.columns[name]]

        output = np.zeros(len(self._built), dtype=complex)
        output[problem.candidates.devices] = values("device_p_pu") + 1j * values("device_q_pu")
        output.real[self._devices] = np.maximum(output.real[self._devices], [row.p_pu[0] for row in self.outputs.rows])
        running = np.zeros(len(output), dtype=bool)
        running[self._devices] = [live[problem.candidates.rows[c].place] for c in self._devices]
        w, ratio, taps = values("v_sqr_pu"), feeder.ratio.copy(), feeder.regulators
        v_set = np.where(self.conditions.sources_up, feeder.source_v_pu, np.sqrt(w))
        generation, banks, has_bank = np.zeros(len(w)), np.zeros(len(w)), feeder.capacitor_pu > 0
        generation[feeder.generation_pu != 0] = values("generation_share").clip(0, 1)
        banks[has_bank] = (values("existing_q_pu") / (feeder.capacitor_pu * w)[has_bank]).clip(0, 1)
        ratio[taps] = np.sqrt(w[feeder.graph.ends[taps, 1]] / values("tap_v_sqr_pu"))
        unserved, ratio = (
            np.where(live, values("unserved").clip(0, 1), 1),
            ratio.clip(feeder.ratio_min, feeder.ratio_max),
        )
        return SetPoints(unserved, output * running, v_set, generation, banks, ratio)

    def _bank_shares(self, period: Period, at: SetPoints, live: Bools) -> Floats | None:
        """By device, for banks that follow the voltage: as held, or else as the program chose."""
        outputs = self.outputs
        if not outputs.bank_pu.any():
            return None
        chosen = at.output[self._devices].imag / np.maximum(outputs.bank_pu * at.v_pu[outputs.places] ** 2, 1e-12)
        (held,) = outputs.shares([period])
        return np.where(np.isnan(held), chosen.clip(0, 1), held) * live[outputs.places]

    def _confirm(self, closed: Bools, period: Period, live: Bools, at: SetPoints) -> Point | None:
        """Run AC power flow at these set points. In an island the busiest generator takes up the balance."""
        problem, forest, fed = self.problem, self.forest(closed), self.fed(closed)
        feeder, limits, rows = problem.feeder, problem.study.network, problem.candidates.rows
        live, unserved, output, v_set = live.copy(), at.unserved.copy(), at.output.copy(), at.v_pu.copy()
        slacks = []
        for root in np.unique(forest.root[live & ~fed]):
            members = forest.root == root
            charges = (output.real[self._devices] < -1e-9)[members[self.outputs.places]].any()
            if np.abs(period.load_pu * (1 - unserved))[members].sum() < 1e-9 and not charges:
                live[members], unserved[members] = False, 1
                output[[c for c in self._devices if members[rows[c].place]]] = 0
            else:
                slacks.append(max((c for c in self._holders if members[rows[c].place]), key=lambda c: output[c].real))
                if members.sum() == 1:
                    v_set[root] = np.clip(1, limits.v_min_pu, limits.v_max_pu)
        if any(forest.via[rows[c].place] >= 0 for c in slacks):
            forest = feeder.graph.forest(closed, self.sources, [rows[c].place for c in slacks])
        generated = feeder.generation_pu * period.level * at.generation * live
        shunt = (feeder.shunt_pu - 1j * feeder.capacitor_pu * at.banks) * live
        shares = self._bank_shares(period, at, live)
        if shares is not None:
            shunt, output[self.outputs.devices[self.outputs.bank_pu > 0]] = shunt + self.outputs.shunt(shares), 0
        demand = period.load_pu * (1 - unserved) - self.injections(output) - generated
        flow = power_flow(feeder, forest, demand, v_set, shunt if shunt.any() else None, at.ratio)
        if flow is None:
            return None
        if shares is not None:
            flow, banks = self.outputs.from_shunt(flow, shares)
            output[self._devices] += banks
        drawn = flow.received
        output[slacks] += drawn[[rows[c].place for c in slacks]]

        (broken, at_limit), bought = self._judge.against_limits(flow, live, fed), drawn.real[self.sources]
        slack_pu, overrun = self._judge.slack_pu, self._judge.overrun
        if (
            broken
            or (len(feeder.regulators) and (live & (relay_excess(feeder, flow) > slack_pu)).any())
            or any(self.outputs.exceeds(self._devices.index(c), output[c], overrun, slack_pu) for c in slacks)
        ):
            return None
        curtailed = (period.load_pu.real < 0) & (unserved > AT_LIMIT)
        curtailed |= (feeder.generation_pu.real * period.level > 0) & (at.generation < 1 - AT_LIMIT)
        backed_off = not limits.export and len(bought) > 1 and bought.min() < AT_LIMIT and output.any()
        price, mva = period.price_per_mwh, feeder.base_mva
        return Point(
            closed,
            live,
            unserved,
            unserved * period.load_pu.real > 1e-9,
            output,
            generated,
            flow,
            operation=mva * (price * bought.sum() + sum(rows[c].fuel_per_mwh * output[c].real for c in self._devices)),
            loss=mva * problem.study.economics.loss_penalty * price * flow.total_loss,
            reliability=mva * (problem.voll_per_mwh * np.maximum(period.load_pu.real, 0) * unserved).sum(),
            constrained=bool(at_limit or (curtailed & live).any() or backed_off),
        )
