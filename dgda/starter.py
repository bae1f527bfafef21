"""What `dgda init` writes: a network as tables, beside a commented study."""

from __future__ import annotations

import logging
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path

import tomli_w

from dgda.errors import refuse
from dgda.files import check_writable, staged
from dgda.limits import Limits
from dgda.network.feeder import Feeder
from dgda.network.folder import write_network
from dgda.network.source import read_network
from dgda.study.file import FORMAT_VERSION
from dgda.study.settings import Study

log = logging.getLogger(__name__)

_FILES = ("buses.csv", "lines.csv", "study.toml")
_LIGHT_LOAD = 0.2
_TIME_LIMIT_S = 600

_KEYS = {
    "network": {
        "source": "the folder with buses.csv and lines.csv",
        "v_min_pu": "load is shed to keep this, if nothing else helps",
        "v_max_pu": "",
        "export": "whether substations take power back",
    },
    "economics": {
        "voll_per_mwh": "value of lost load: the paper's, and far below most utilities' own",
        "years": "over which investment is spread",
        "discount_rate": "",
        "loss_penalty": "at 1 losses are paid twice, as in the paper; at 0, once",
        "price_per_mwh": "one number, 24 numbers or the path of a CSV file",
        "load_profile": "the same, as a share of the peak load in buses.csv",
    },
    "generators": {
        "size_kva": "",
        "cost": "dollars each",
        "fuel_per_mwh": "",
        "budget": "",
        "buses": 'where one may be built: "all" or a list of ids',
        "islanding": "whether a part that is cut off may run on its generators",
    },
    "capacitors": {"size_kvar": "", "cost": "dollars each", "budget": "", "buses": ""},
    "ties": {"budget": 'to offer a tie, add a row to lines.csv with the status "candidate" and a cost'},
    "switching": {"max_operations": "changes of switch state a day"},
    "uncertainty": {
        "samples": "days drawn",
        "keep": "days left after reduction; more are slower and show more faults",
        "seed": "",
        "load_std": "",
        "price_std": "",
        "outage_rate": "chance that a line is out all day, unless lines.csv states its own",
    },
    "solve": {
        "method": '"benders", "ph" or "ef"',
        "gap": "stop once the plan is proven this near the best",
        "time_limit_s": "or at this time, with the best plan so far",
    },
    "validation": {"samples": "fresh days on which the plan is then checked; 0 skips that"},
}
_WITH_RECORDS = {
    "reliability": {
        "outage_model": 'outages follow the records in lines.csv; "whole_day" sets them aside',
        "remote_switching_time_h": "",
    },
    "switches": {"manual_cost": "dollars each", "remote_cost": "", "tie_automation_cost": "", "budget": ""},
}


def write_starter(source: object, out: Path, overwrite: bool) -> Path:
    check_writable(out)
    if out.exists() and not out.is_dir():
        raise refuse(out, "is a file", "Give --out a folder.")
    if not overwrite and (there := [name for name in _FILES if (out / name).exists()]):
        raise refuse(out, f"already holds {', '.join(there)}", "Choose another --out, or pass --overwrite.")
    feeder = Feeder(read_network(source))
    study, remarks = _fitted(feeder)
    remarks += Limits(study, feeder).broken_at_peak()
    for remark in remarks:
        log.warning("%s", remark)
    out.mkdir(parents=True, exist_ok=True)
    with staged(out, last="study.toml") as staging:
        write_network(feeder.network, staging)
        (staging / "study.toml").write_text(_text(study, [*feeder.network.notes, *remarks]), encoding="utf-8")
    return out / "study.toml"


def _fitted(feeder: Feeder) -> tuple[Study, list[str]]:
    """The default study, with voltage limits widened where no shedding could keep them."""
    usual = Limits(Study(), feeder)
    light = _LIGHT_LOAD * feeder.load_pu * (feeder.load_pu.real >= 0)
    idle, loaded = (
        usual.unaided_v_pu(feeder.normally_closed, feeder.source, demand, feeder.shunt_pu)
        for demand in (0 * light, light)
    )
    remarks = []
    changes: dict[str, float] = {}
    if min(idle.max(), loaded.max()) > usual.high_pu + 1e-7:
        changes["v_max_pu"] = math.ceil(100 * idle.max() - 1e-5) / 100
    if 0 < idle.min() < usual.low_pu - 1e-7:
        changes["v_min_pu"] = math.floor(100 * idle.min()) / 100
    for key, limit in changes.items():
        bus = int(idle.argmax() if key == "v_max_pu" else idle.argmin())
        remarks.append(f"At no load bus {feeder.bus_ids[bus]} is at {idle[bus]:.4f} pu, so network.{key} is {limit:g}.")
    keys = {"network": {"source": ".", **changes}, "solve": {"time_limit_s": _TIME_LIMIT_S}}
    records = {"reliability": {"outage_model": "fault_records"}} if feeder.network.has_records else {}
    return Study.model_validate(keys | records), remarks


def _comment(text: str, first: str = "# ") -> list[str]:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.wrap(printable, 118, initial_indent=first, subsequent_indent="#".ljust(len(first)))


def _text(study: Study, notes: Iterable[str]) -> str:
    lines = _comment("Run this with: dgda plan study.toml")
    lines += _comment(
        "Prices, sizes and rates are those of the built-in study; put in your own. The manual has more keys."
    )
    if bullets := [line for note in notes for line in _comment(note, "# - ")]:
        lines += ["#", "# About this network:", *bullets]
    lines += ["", f"format_version = {FORMAT_VERSION}"]
    idle = ("outage_rate", "max_operations") if study.uses_records else ()
    for section, keys in (_KEYS | (_WITH_RECORDS if study.uses_records else {})).items():
        lines += ["", f"[{section}]"] * (not set(keys) <= set(idle))
        for key, remark in ((key, remark) for key, remark in keys.items() if key not in idle):
            value = getattr(getattr(study, section), key)
            if isinstance(value, tuple):
                lines += [f"# {remark}", f"{key} = [{', '.join(f'{number:g}' for number in value)}]"]
            else:
                lines.append(tomli_w.dumps({key: value}).strip() + f"  # {remark}" * bool(remark))
    return "\n".join(lines) + "\n"
