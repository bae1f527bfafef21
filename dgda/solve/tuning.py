"""The constants that steer the search, each with its reason. None of them can make a bound or a cost wrong.

`benchmarks/heuristics.py` switches the heuristics off in turn, and docs/benchmarks.md has what each of them gains.
Effort is limited in nodes and solves, never in seconds, so that a rerun takes the same path on any number of ranks.
"""

from __future__ import annotations

from typing import NamedTuple

# The master problem.
MOST_GROUPS = 40  # of scenarios whose cuts are summed; more make the master slow and save few passes
RECENT_PASSES = 12  # whose cuts the master always holds; older ones enter only where they are the highest
RECENT_SLOPES = 50_000  # it holds more while they have no more slopes than this, which spares it solving again
RECENT_PLANS = 40  # at which that is checked
MASTER_NODES = 10_000  # after these HiGHS seldom finds a better plan, and its bound holds as it is
QUICK_MASTER_NODES = 300  # after these a master ends once its bound meets the target; so few take no time to spare
MASTER_GAP_SHARE = 0.05  # of the gap asked, so that the master's own gap is never what keeps the run going
STORM_MASTER_GAP = 0.25, 0.02  # the same share with storms, and its most; hardening leaves many plans nearly alike
TABLE_WORK = 20_000  # buses times scenarios times periods, in the passes of one iteration with a table of plans
LEAST_TABLE_PASSES = 50  # in such an iteration; where passes are slower, the integer master keeps up with them

# The root node.
IDLE_SOLVES = 3  # a cut that is slack for longer leaves the fractional master, until it is broken again
IN_OUT_STEP = 0.5  # how far a query moves from the last one towards the master's solution
FAR_GAP = 0.05  # above this gap, crude cuts lead the master as well as good ones
REACH_GAP = 0.01  # at which cuts from reachability give way to the LP's, in a study with wires
MOST_ROOT_PASSES = 30  # the tail of Kelley's method is better left to integer masters
LIKELY_SHARE = 0.3  # a candidate that is built this far goes into the first guess at a plan
COSTLY_DAY = 3.0  # times the mean; such a day probably sheds load, which merged hours would hide


class Pace(NamedTuple):
    """How far cuts are taken before the local search starts. Gaps are shares of the gap asked."""

    root_gap: float
    master_gap: float
    settled_gap: float  # between the bound and the cuts' cost of the best plan that the master has proposed
    least_gap: float  # the root gap and the settled gap go no lower than this share of the cost
    iterations: int
    root_passes: int = MOST_ROOT_PASSES


LP_PACE = Pace(1 / 3, 0.2, 1 / 2, 2e-3, 4)  # a pass of LPs costs as much as several trials of the search
CORE_PACE = Pace(0.1, MASTER_GAP_SHARE, 0.1, 0.0, 20)  # the compiled core's cuts are cheap, and near the true cost
STORM_PACE = Pace(0.02, MASTER_GAP_SHARE, 1 / 2, 0.0, 4, 80)  # with many lines to harden, integer masters are slow

# The master loop.
FAIR_GAIN = 0.25  # of the way to the target; a cut that raises a plan by this much spares it costlier kinds
PATIENCE = 8  # iterations, which must cover the next share of the way to the target
WORTHWHILE = 0.15
PATIENCE_WITH_TIME_LIMIT = 40  # the same where the user has named a time, and so will wait for a slow bound
WORTHWHILE_WITH_TIME_LIMIT = 0.02
FINEST_BELOW = 1e-3  # of the cost; the finest LPs raise a bound by no more than that
NEGLIGIBLE_SHARE = 0.02  # of the gap; a bunch that holds less is not refined
MOST_MARGINS = 6  # masters that ask for a margin on the caps; each halves the last miss at least
SHORTFALL_ROUNDS = 12  # of N-1 cuts in one solve of the master, before its plan gets a pass on the cost
MOST_REPAIRS = 4  # of the master's plans that break the N-1 criterion; each tries every candidate
REPAIRED_OUTAGES = 3  # a repair gives up once nothing helps with so many of the worst
SECOND_OPINIONS = 5  # integer masters after hedging, which can agree on a poor plan
RADIAL_TOLERANCE = 1e-4, 0.02  # the limits of that search's own gap, as a share of losses and shedding
BANK_MARGIN = 0.5  # of the gap asked; plans this far above the target are cut too, which shortens the master's proof
BANK_WORK = 20_000  # buses times scenarios, in the radial passes at other places for banks between two masters

# The dive, in a study with storms.
DIVE_STEPS = 14  # the last of which fixes all that is left
DIVE_PASSES = 3  # in a step; with fewer, the next is decided where the cuts are weak
DIVE_SHARE = 0.25  # of the candidates that are built in part, by their sum, is fixed in a step
DIVE_LEAST_SHARE = 0.1  # a candidate that is built less far is never rounded up
POLISHING_TRIALS = 400  # each takes a pass of cuts

# Branch and bound with an LP at each node.
FIRST_SOLVES = 30  # in a first round, for each contingency that holds a fair part of the gap
MOST_CONTINGENCIES = 20  # that count for that
ROUND_GROWTH = 0.6  # a round adds this share to the solves spent on a plan, so masters take a small part of the time
MOST_SOLVES = 3000  # in a round, since one that is cut short proves nothing
LEAST_SOLVES = 4  # fewer do not get past the first branching
KEPT_PLANS = 5  # whose searches stay in memory; the master seldom returns to an older one
ALL_TIES_SHARE = 0.3  # of all solves, at least, go to the searches with every tie, which bound most plans
REACHABLE_SHARE = 0.7  # of the integrality gap; the rest takes ever more nodes

# The local search.
LEAST_GAIN = 1e-4  # as a share of the cost; estimates are no better than that
DEVICE_MOVE_SHARE = 0.05  # of the gap asked, which a move of a device must promise, since such moves are many
MOST_MISSES = 3  # such moves in a row that promised a gain and gave none
MOST_LINE_MOVES = 30  # of each kind, in the cuts' order; later ones have not been seen to gain
SPARE_WORK = 3000  # buses times scenarios that a round may spend on trials which no rule asks for
FEW_TRIALS = 3  # a study that can afford no more spare trials counts as large
CLOSE_CALL = 5e-4  # the error of an estimate; plans that lie this near the best are evaluated in full too
MOST_FINALISTS = 3  # of those
POLISHING_WORK = 2_000_000  # buses times scenarios, in the trials after a master has met the gap; a few seconds
POLISHED = 1e-3  # a plan that is proven this near the best needs none of those
MOST_RESTARTS = 6  # after a leader turns out to break a cap or a limit
EVALUATION_PER_ESTIMATE = 4.0  # how much longer it takes, for keeping back time at the end

# The greedy start.
GREEDY_TRIALS = 400  # in all, which keeps it to seconds on a feeder of thousands of buses
GREEDY_STORM_CUTS = 3000  # in all trials; each takes milliseconds, and the root node soon finds a better plan
GREEDY_TRIALS_A_STEP = 12  # beyond the most promising few, the subgradients rank candidates well enough
GREEDY_PARTNERS = 2  # added to a candidate that does not pay alone, as a tie needs a switch or two
GREEDY_WIRES = 12  # added to a wire that does not pay alone; a trunk seldom has more overloaded sites in series

# Progressive hedging and the extensive form. Shares of time matter only under a time limit.
QUICK_FORM_SIZE = 60_000  # constraints; an exact form up to this size solves in seconds to minutes
HEDGING_PATIENCE = {"cuts": 8, "relaxed": 3, "exact": 3}  # rounds, of which those on cuts are by far the cheapest
HEDGING_WORTHWHILE = 0.02  # the share of the gap that those rounds must close
FRACTIONAL_WORTHWHILE = 0.1  # the same with continuous investments, which only prepare the binary phase
FRACTIONAL_RHO = 10  # times a candidate's daily cost, since the proximal term of a small fraction is tiny
RHO_BALANCE = 1.4  # the factor by which residual balancing moves that rho in a round
RHO_GROWTH = 1.5  # in each round, for each binary that is in dispute, so that the subproblems come to agree
FIX_AFTER = 3  # rounds of agreement on a binary, since one round's can be chance
NEAR_CONSENSUS = 0.5  # candidates, from a subproblem's first stage to x̄ on average; less hardly changes a rounding
HEDGING_TIME_SHARE = 0.6  # of the time left, for a phase that others follow
MINORITY = 0.2  # a candidate that this share of the subproblems builds is tried, since faults are a minority
ROUNDING_OFFSETS, ROUNDED_PLANS = 40, 5  # systematic roundings are cheap to rank by the cuts, and costly to estimate
MOST_HEDGED_PLANS = 12  # the latest of a phase, which are estimated; earlier ones come from worse weights
SUBPROBLEM_NODES, QP_ITERATIONS = 200, 5000  # a subproblem is solved again in each round, so a rough answer will do
CUT_TOLERANCE = 1e-4  # a cut that raises a scenario's cost by a smaller share is no reason to solve again

# Hedging on the paper's model. Shares are of the time left.
PAPER_WARM_SHARE = 0.3  # for the warm start, so that most goes to the model that was asked for
PAPER_MEASURING_SHARE = 0.15  # kept back for comparing the model with AC power flow
PAPER_CLOSING_SHARE = 0.25  # kept back for trying plans on all groups, which may never agree
PAPER_MOST_ROUNDS = 8  # each solves every group's MILP

# Bunching, and the search at each of its prices.
FEW_PRICES = 4  # up to so many each get their own LPs, which is exact; more are interpolated
PERTURBATION = 1e-4  # of each device; at exactly 0 its subgradient is not unique, and may promise far too much
NEAR_FIRST_STAGE = 1.0  # candidates; after a longer move, an LP's last basis takes more pivots than a neighbour's
BATTERY_ROUNDS = 12  # of Kelley's method on a day's schedule; stopping early only weakens the cut
NEAR_LOAD, SAME_LOAD = 0.1, 0.01  # a dual from a load this close will do for a leaf that can be split, or cannot
LOAD_BANDS = 8  # that each get their own subgradient, since the lowest leaf changes with the load
NODE_PRECISION = 5e-4, 2e-3  # coarse, since a node that will be split needs no exact cost
KEPT_STARTS = 80  # leaves that keep their basis, which takes most of a search's memory
AMPLE_OPERATIONS = 8  # a limit on switch operations this high seldom binds, so a stronger constraint replaces it
VOLTAGE_WEIGHT = 20.0  # in the branching score, of a voltage step across a loaded switch against a stray flow
NEGLIGIBLE_SCORE = 1e-5  # below this, a solution is radial within the LP's tolerance
