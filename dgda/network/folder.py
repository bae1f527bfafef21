"""A network as a folder with buses.csv and lines.csv."""

from __future__ import annotations

from dataclasses import astuple, fields
from pathlib import Path

from dgda.errors import InputIssue, collecting, raise_if_any, refuse
from dgda.network.checks import check_network
from dgda.network.data import Bus, Line, Network
from dgda.study.file import BUILT_IN
from dgda.tables import Row, Table, read_table, write_table

_BUS_COLUMNS = [field.name for field in fields(Bus)]
_LINE_COLUMNS = [field.name for field in fields(Line)]
_REQUIRED = {"bus", "p_kw", "q_kvar", "kv", "source", "from_bus", "to_bus", "r_ohm", "x_ohm"}


def _bus(row: Row) -> Bus:
    return Bus(
        bus=row.text("bus"),
        p_kw=row.number("p_kw", -1e8, 1e8),
        q_kvar=row.number("q_kvar", -1e8, 1e8),
        kv=row.number("kv", 0.01, 2000),
        source=row.truth("source", default=False),
        v_pu=row.optional("v_pu", 0.5, 1.5),
        rating_kva=row.optional("rating_kva", 0.001),
        customers=row.optional("customers", 0),
        average_kw=row.optional("average_kw"),
        voll_per_mwh=row.optional("voll_per_mwh", 0, 1e7),
        x=row.optional("x"),
        y=row.optional("y"),
    )


def _line(row: Row) -> Line:
    from_bus, to_bus = row.text("from_bus"), row.text("to_bus")
    return Line(
        line=row.text("line", f"{from_bus}-{to_bus}"),
        from_bus=from_bus,
        to_bus=to_bus,
        r_ohm=row.number("r_ohm", 0, 1e6),
        x_ohm=row.number("x_ohm", 0, 1e6),
        status=row.word("status", ("closed", "open", "candidate"), "closed"),
        cost=row.optional("cost", 0, 1e15),
        rating_kva=row.optional("rating_kva", 0.001),
        switchable=row.truth("switchable", default=True),
        outage_rate=row.optional("outage_rate", 0, 1),
    )


def read_network(source: str | Path) -> Network:
    """Read and check a built-in network or a folder of tables."""
    folder = Path(__file__).parent / "builtin" / source if source in BUILT_IN else Path(source)
    if not folder.is_dir():
        remedy = f"Give a folder with buses.csv and lines.csv, or one of: {', '.join(BUILT_IN)}."
        raise refuse(source, "is not a folder" if folder.exists() else "there is no such network", remedy)
    issues: list[InputIssue] = []
    tables: list[Table] = []
    for name, columns in (("buses.csv", _BUS_COLUMNS), ("lines.csv", _LINE_COLUMNS)):
        with collecting(issues):
            required = [column for column in columns if column in _REQUIRED]
            tables.append(read_table(folder / name, required, [c for c in columns if c not in _REQUIRED]))
    raise_if_any(issues)
    buses, lines = tables
    network = Network(tuple(map(_bus, buses.rows)), tuple(map(_line, lines.rows)), str(buses.path), str(lines.path))
    issues = [*buses.issues, *lines.issues]
    # With an id or a status unread, the network's shape would only give false alarms.
    shaped = not any(issue.field in ("bus", "from_bus", "to_bus", "source", "status") for issue in issues)
    raise_if_any([*issues, *(check_network(network) if shaped else [])])
    return network


def write_network(network: Network, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_table(folder / "buses.csv", _BUS_COLUMNS, map(astuple, network.buses))
    write_table(folder / "lines.csv", _LINE_COLUMNS, map(astuple, network.lines))
