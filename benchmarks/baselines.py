"""Other ways to solve a study: python baselines.py highs|ph VOLL SECONDS FOLDER

Each prints a line of JSON whenever it knows more. The caller ends it when its time is up.
"""

import json
import sys
from pathlib import Path

import highspy

import dgda


def report(**found):
    print("\n" + json.dumps(found), flush=True)


def highs(overrides, seconds, folder):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(dgda.export(out=Path(folder, "form.mps"), overrides=overrides, overwrite=True)))
    report(reached="read the model")
    solver.setOptionValue("time_limit", seconds)
    solver.setOptionValue("mip_rel_gap", 0.01)
    solver.run()
    info = solver.getInfo()
    report(
        reached=f"{max(info.mip_node_count, 0)} nodes", cost=info.objective_function_value, bound=info.mip_dual_bound
    )


def ph(overrides, seconds, folder):
    from mpisppy.extensions.extension import Extension
    from mpisppy.opt.ph import PH

    from dgda.sppy_model import scenario_names

    class Reporter(Extension):
        solves = 0

        def post_solve(self, subproblem, results):
            self.solves += 1
            report(reached=f"{self.solves} scenario solves")
            return results

        def post_iter0(self):
            report(bound=self.opt.Ebound())

        def enditer(self):
            if self.opt._PHIter % 5 == 0:
                report(bound=self.opt.post_solve_bound())

    each_solve = {"mip_rel_gap": 0.005, "threads": 1}
    options = {
        "solver_name": "highs",
        "PHIterLimit": 1000,
        "defaultPHrho": 100,
        "convthresh": 1e-6,
        "linearize_binary_proximal_terms": True,
        "iter0_solver_options": each_solve,
        "iterk_solver_options": each_solve,
        **dict.fromkeys(("verbose", "display_progress", "display_timing"), False),
    }
    names, keys = scenario_names(overrides=overrides), {"overrides": overrides}
    hedging = PH(options, names, dgda.scenario_creator, scenario_creator_kwargs=keys, extensions=Reporter)
    report(reached="0 scenario solves")
    hedging.ph_main()


if __name__ == "__main__":
    name, voll, limit, scratch = sys.argv[1:]
    {"highs": highs, "ph": ph}[name]({"economics.voll_per_mwh": float(voll)}, float(limit), scratch)
