"""The command line's grammar."""

from __future__ import annotations

import argparse
import os
import tomllib
from collections.abc import Iterable
from importlib.metadata import version

from dgda.errors import InputIssue, raise_if_any


def _ranks(text: str) -> int:
    if text == "all":
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError('give a whole number of 1 or more, or "all"')
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dgda",
        description="Plan generators, capacitor banks and tie switches under uncertainty.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dgda {version('dgda')}")
    parser.add_argument("--debug", action="store_true", help="show tracebacks")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, takes_study: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("--debug", action="store_true", default=argparse.SUPPRESS, help="show tracebacks")
        sub.add_argument("--quiet", action="store_true", help="show no progress, only warnings and results")
        if takes_study:
            sub.add_argument(
                "study",
                nargs="?",
                default="ieee69",
                metavar="STUDY",
                help="a TOML file or a built-in name (default: ieee69)",
            )
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="section.key=VALUE",
                help="change one key of the study; repeatable",
            )
            sub.add_argument("--overwrite", action="store_true", help="replace earlier results at --out")
        return sub

    plan = command("plan", "find the plan of least expected cost, with a proven lower bound")
    plan.add_argument("--method", choices=["benders", "ph", "ef"], help="default: the study's solve.method")
    plan.add_argument(
        "--resume", action="store_true", help="go on from the checkpoint in --out, if there is one"
    )
    evaluate = command("evaluate", "cost a given plan on the study's scenarios")
    evaluate.add_argument(
        "--plan", required=True, metavar="FILE|none", help="a plan.csv, a run folder, or none"
    )
    for sub in (plan, evaluate):
        sub.add_argument("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
        sub.add_argument("--ranks", type=_ranks, metavar="N", help='start N MPI ranks; "all" is one a core')
        sub.add_argument("--details", action="store_true", help="also write every hour of every scenario")
    command("scenarios", "sample, reduce and save a scenario set").add_argument(
        "--out", required=True, metavar="PATH", help="the CSV file to write"
    )
    command("export", "write the extensive form for any solver").add_argument(
        "--out", required=True, metavar="FILE.mps", help="the MPS file to write"
    )
    inspect = command("inspect", "run an AC power flow at peak load in the normal state", takes_study=False)
    inspect.add_argument("network", metavar="NETWORK", help="a built-in name or a folder of CSV tables")
    inspect.add_argument("--json", action="store_true", help="print JSON")
    return parser


def parse_overrides(pairs: Iterable[str]) -> dict[str, object]:
    """`section.key=VALUE` texts as a dict; a value is TOML, or else a plain string."""
    overrides: dict[str, object] = {}
    issues = []
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            issues.append(InputIssue("--set", "", pair, "has no value", "Write section.key=VALUE."))
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key.strip()] = text.strip()
    raise_if_any(issues)
    return overrides
