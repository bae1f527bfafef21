"""Time, gap and memory on the built-in study: python3 run.py benchmark [default] [methods] [scaling]

Run it with nothing else on the machine. It prints the tables of docs/benchmarks.md.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DGDA = [sys.executable, "-m", "dgda"]
HEAD = "| Run | VOLL | Seconds | Status | Cost, $/day | Bound | Gap | Peak MB a rank |"
HIGHS = """
import json, sys, highspy
highs = highspy.Highs()
highs.setOptionValue("output_flag", False)
highs.readModel(sys.argv[1])
highs.setOptionValue("time_limit", float(sys.argv[2]))
highs.setOptionValue("mip_rel_gap", 0.01)
highs.run()
info = highs.getInfo()
status = highs.modelStatusToString(highs.getModelStatus())
print(json.dumps([status, info.objective_function_value, info.mip_dual_bound]))
"""


def shown(value, style=",.2f"):
    return format(value, style) if value is not None and math.isfinite(value) else "none"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(head):
    print(f"\n{head}\n" + "| --- " * (head.count("|") - 1) + "|", flush=True)


def plan(folder, ranks, voll, *keys):
    """result.json, with the whole command's wall time in place of its own."""
    out, began = tempfile.mkdtemp(dir=folder), time.monotonic()
    settings = [word for key in (f"economics.voll_per_mwh={voll}", *keys) for word in ("--set", key)]
    command = [*DGDA, "plan", "--quiet", "--ranks", str(ranks), "--out", out, *settings]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return json.loads(Path(out, "result.json").read_text()) | {"seconds": time.monotonic() - began}


def cells(name, voll, result):
    figures = (shown(result["cost_per_day"]["total"]), shown(result["lower_bound"]), shown(result["gap"], ".2%"))
    return (
        name,
        voll,
        f"{result['seconds']:.0f}",
        result["status"],
        *figures,
        f"{result['measures']['peak_memory_mb']:.0f}",
    )


def default(folder, args):
    table(HEAD)
    for voll in (100, 5000):
        row(*cells(f"`benders`, {args.ranks} ranks", voll, plan(folder, args.ranks, voll)))
    form = Path(folder, "form.mps")
    subprocess.run([*DGDA, "export", "--quiet", "--out", form], check=True, stdout=subprocess.DEVNULL)
    began = time.monotonic()
    highs = subprocess.Popen([sys.executable, "-c", HIGHS, form, str(args.limit)], stdout=subprocess.PIPE)
    status, cost, bound = json.loads(highs.stdout.read())
    memory_mb = os.wait4(highs.pid, 0)[2].ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    figures = shown(cost), shown(bound), shown((cost - bound) / cost, ".2%")
    row("HiGHS on the exported form", 100, f"{time.monotonic() - began:.0f}", status, *figures, f"{memory_mb:.0f}")


def methods(folder, args):
    table(HEAD + " Warm start's bound | Own bound | Cost before the last search |")
    for name, voll, keys in (
        ("`ph`", 100, ["solve.method=ph"]),
        ("`ph`", 5000, ["solve.method=ph"]),
        ("`ph`, no warm start", 100, ["solve.method=ph", "solve.warm_start=false"]),
        ("`ph`, no warm start", 5000, ["solve.method=ph", "solve.warm_start=false"]),
        ("`ef`, whole", 100, ["solve.method=ef", "solve.bundles=1"]),
        ("`ef`, a bundle a rank", 100, ["solve.method=ef"]),
        ("`ef`, a bundle a rank", 5000, ["solve.method=ef"]),
    ):
        result = plan(folder, args.ranks, voll, f"solve.time_limit_s={args.limit}", *keys)
        stages = (shown(result["measures"].get(key)) for key in ("warm_start_bound", "own_bound", "cost_before_search"))
        row(*cells(name, voll, result), *stages)


def scaling(folder, args):
    table("| Method | Scenarios | Serial s | Work s | Serial share | Slowest s | Calls | kB a call | Balance |")
    for method in ("benders", "ph"):
        result = plan(folder, args.ranks, 100, f"solve.method={method}", "uncertainty.keep=100", "solve.gap=0.03")
        measures = result["measures"]
        serial = result["history"][-1]["seconds"] - measures["parallel_s"]
        work = args.ranks * (measures["busiest_rank_s"] + measures["idlest_rank_s"]) / 2
        times = (
            f"{serial:.1f}",
            f"{work:.0f}",
            f"{serial / (serial + work):.1%}",
            f"{measures['slowest_scenarios_s']:.1f}",
        )
        traffic = f"{measures['traffic_bytes'] / measures['calls'] / 1000:.0f}"
        balance = f"{measures['idlest_rank_s'] / measures['busiest_rank_s']:.2f}"
        row(f"`{method}`", result["scenarios"], *times, measures["calls"], traffic, balance)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (default, methods, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts), default="default")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--limit", type=float, default=300, help="seconds for HiGHS, ph and ef")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in [arguments.parts] if isinstance(arguments.parts, str) else arguments.parts:
            parts[name](scratch, arguments)
