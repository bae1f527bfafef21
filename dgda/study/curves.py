"""A day's price or load curve from a CSV file."""

from __future__ import annotations

from pathlib import Path

from dgda.errors import raise_if_any, refuse
from dgda.study.settings import HOURS
from dgda.tables import read_table

CURVES = ("price_per_mwh", "load_profile")


def read_curve(path: Path, key: str) -> list[float]:
    """The 24 values in the column named after the study's key, in the order of `hour` if there is one."""
    table = read_table(path, [key], ["hour", *(name for name in CURVES if name != key)])
    values = [row.number(key) for row in table.rows]
    hours = [row.number("hour") if "hour" in table.columns else k for k, row in enumerate(table.rows)]
    raise_if_any(table.issues)
    if len(values) != HOURS:
        raise refuse(path, f"has {len(values)} rows", "Give one row for each of the 24 hours.", key)
    if sorted(hours) not in (list(range(HOURS)), list(range(1, HOURS + 1))):
        raise refuse(path, "does not count the hours of a day", "Number the rows from 1 to 24.", "hour")
    return [value for _, value in sorted(zip(hours, values, strict=True))]
