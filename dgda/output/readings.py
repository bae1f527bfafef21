"""The representative days, the replay of the series and the outage log, in words."""

from __future__ import annotations

from collections.abc import Iterator

from dgda.errors import listed
from dgda.io.text import dollars
from dgda.result import FullYear, Result


def on_readings(result: Result) -> Iterator[str]:
    # The imports load NumPy, for which a run with no readings must not wait.
    if result.outage_log:
        from dgda.problem.readings import on_log

        yield on_log(result.outage_log)
    if result.representative_days:
        from dgda.problem.readings import on_fit

        yield on_fit(result.representative_days)
    if year := result.full_year:
        when = f" in year {year.year}" if year.year else ""
        yield (
            f"On all {year.hours:,} hours{when}, with nothing failed, operation costs {dollars(year.operation)} a day "
            f"and loss {dollars(year.loss)};\non the representative days, {dollars(year.on_days.operation)} and "
            f"{dollars(year.on_days.loss)}. {on_limits(year)}"
        )


def on_limits(year: FullYear) -> str:
    broken = f"{year.violations:,} limit(s) are broken" if year.violations else "No limit is broken"
    if not year.short_days:
        return f"{broken}, and no load is shed."
    days = f"{len(year.short_days):,} day(s): {listed(year.short_days, 3)}"
    return f"{broken}. {365 * year.shed_mwh:,.3f} MWh a year is shed, on {days}."
