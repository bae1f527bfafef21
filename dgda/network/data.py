"""A network as the user describes it, in engineering units. Field names are the tables' columns."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Bus:
    bus: str
    p_kw: float
    q_kvar: float
    kv: float
    source: bool
    v_pu: float | None = None
    rating_kva: float | None = None
    customers: float | None = None
    average_kw: float | None = None
    voll_per_mwh: float | None = None
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class Line:
    line: str
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    status: str = "closed"
    cost: float | None = None
    rating_kva: float | None = None
    switchable: bool = True
    outage_rate: float | None = None


@dataclass(frozen=True)
class Network:
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    buses_file: str = "buses.csv"
    lines_file: str = "lines.csv"
