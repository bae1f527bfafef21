"""Every key of a study, with its default and its allowed values."""

from __future__ import annotations

import itertools
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

HOURS = 24
PRICE_PER_MWH = (16.0,) * 7 + (24.0,) * 10 + (30.0,) * 7
LOAD_PROFILE = (
    *(0.56, 0.52, 0.50, 0.49, 0.50, 0.54, 0.60, 0.66, 0.70, 0.72, 0.74, 0.75),
    *(0.74, 0.72, 0.70, 0.70, 0.76, 0.88, 0.96, 1.00, 0.96, 0.88, 0.76, 0.64),
)
SOLAR_PROFILE = (0.0,) * 6 + (0.06, 0.2, 0.38, 0.55, 0.68, 0.75, 0.75, 0.68, 0.55, 0.38, 0.2, 0.06) + (0.0,) * 6
WIND_PROFILE = (0.38,) * 7 + (0.3,) * 10 + (0.36,) * 7
WEATHER = ("solar", "wind")
OUTAGE_RATES = ("outage_rate", "generator_outage_rate", "capacitor_outage_rate", "substation_outage_rate")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _curve(value: Any) -> tuple[float, ...]:
    values = [value] * HOURS if _is_number(value) else value
    if not isinstance(values, list | tuple) or len(values) != HOURS or not all(map(_is_number, values)):
        raise ValueError("Give one number, 24 numbers or the path of a CSV file")
    return tuple(values)


def _tupled(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _unpadded(name: str) -> str:
    if name != name.strip():
        raise ValueError("Remove the spaces round it")
    return name


def _rising(years: list[int]) -> list[int]:
    if not years or any(a >= b for a, b in itertools.pairwise(years)):
        raise ValueError("Give one or more years, in rising order")
    return years


def _table(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        raise ValueError("Give the path of a CSV file, or a list of tables")
    return tuple(value)


def _distinct(rows: tuple[Any, ...]) -> tuple[Any, ...]:
    if len({row.name for row in rows}) < len(rows):
        raise ValueError("Give each its own name")
    return rows


def _ids(value: Any) -> str | tuple[str, ...]:
    if value == "all":
        return "all"
    if isinstance(value, list | tuple) and all(type(bus) in (str, int) for bus in value):
        return tuple(dict.fromkeys(map(str, value)))
    raise ValueError('Give "all" or a list of ids')


def _solver_name(value: Any) -> Any:
    """Pyomo's names for a solver's interfaces all mean that solver."""
    if isinstance(value, str):
        return value.lower().removeprefix("appsi_").removesuffix("_direct").removesuffix("_persistent")
    return value


def _not_one(count: int) -> int:
    if count == 1:
        raise ValueError("An interval needs 2 or more; give 0 for none")
    return count


# The upper limits are far above real use and below what HiGHS takes for infinity.
Money = Annotated[float, Field(ge=0, le=1e15)]
Price = Annotated[float, Field(ge=-1e7, le=1e7)]
Rate = Annotated[float, Field(ge=0, le=1e7)]
Size = Annotated[float, Field(gt=0, le=1e7)]
Share = Annotated[float, Field(ge=0, le=1)]
Years = Annotated[float, Field(ge=0.01, le=1000)]
Hours = Annotated[float, Field(ge=0, le=8760)]
Name = Annotated[str, Field(min_length=1), AfterValidator(_unpadded)]
Ids = Annotated[Literal["all"] | tuple[str, ...], BeforeValidator(_ids)]
Budget = Annotated[Money | tuple[Money, ...], BeforeValidator(_tupled)]  # in all, or for each build year
Prices = Annotated[tuple[Price, ...], BeforeValidator(_curve)]
Levels = Annotated[tuple[Annotated[float, Field(ge=0, le=10)], ...], BeforeValidator(_curve)]
Shares = Annotated[tuple[Share, ...], BeforeValidator(_curve)]
Control = Literal["continuous", "fixed", "switched"]
Steps = Annotated[int, Field(ge=1, le=20)]
Efficiency = Annotated[float, Field(ge=0.1, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class NetworkSettings(Section):
    source: str = "ieee69"
    v_min_pu: float = Field(default=0.9, ge=0.5, le=1.5)
    v_max_pu: float = Field(default=1.05, ge=0.5, le=1.5)
    export: bool = False


class TypicalDay(Section):
    """A curve that is left out is the study's."""

    name: Name
    weight: float = Field(gt=0, le=1e9)
    price_per_mwh: Prices | None = None
    load_profile: Levels | None = None
    solar_profile: Shares | None = None
    wind_profile: Shares | None = None
    classes: dict[str, Levels] = {}


class Economics(Section):
    voll_per_mwh: Rate = 100
    years: Years = 10
    discount_rate: Share = 0.0
    loss_penalty: float = Field(default=1.0, ge=0, le=1000)
    price_per_mwh: Prices = PRICE_PER_MWH
    load_profile: Levels = LOAD_PROFILE
    load_growth: float = Field(default=0.0, ge=-0.5, le=0.5)
    build_years: Annotated[list[Annotated[int, Field(ge=0)]], AfterValidator(_rising)] = [0]
    days: Annotated[tuple[TypicalDay, ...], BeforeValidator(_table), AfterValidator(_distinct)] = ()


class DeviceType(Section):
    """A row of a catalogue. What it leaves out is its section's."""

    name: Name
    cost: Money | None = None
    upkeep_per_yr: Money | None = None
    life_years: Years | None = None
    buses: Ids | None = None


class GeneratorType(DeviceType):
    resource: Literal["fuel", "solar", "wind"] = "fuel"
    size_kva: Size | None = None
    fuel_per_mwh: Rate | None = None
    islanding: bool | None = None


class CapacitorType(DeviceType):
    size_kvar: Size | None = None
    control: Control | None = None
    steps: Steps | None = None


class BatteryType(DeviceType):
    power_kw: Size | None = None
    energy_kwh: Size | None = None
    efficiency: Efficiency | None = None
    reserve: Share | None = None
    islanding: bool | None = None


class Assets(Section):
    budget: Budget
    upkeep_per_yr: Money = 0
    life_years: Years | None = None


class Devices(Assets):
    cost: Money
    buses: Ids = "all"
    max_per_bus: int = Field(default=1, ge=1, le=20)
    types: tuple[DeviceType, ...] = ()

    def catalogue(self) -> list[tuple[Any, Self]]:
        """Each type, with the section as that type amends it. With no types the section is the only one."""
        amended = [(row, self.model_copy(update=row.model_dump(exclude_none=True))) for row in self.types]
        return amended or [(None, self)]


class Generators(Devices):
    size_kva: Size = 350
    cost: Money = 525_000
    fuel_per_mwh: Rate = 20
    budget: Budget = 4_000_000
    islanding: bool = True
    solar_profile: Shares = SOLAR_PROFILE
    wind_profile: Shares = WIND_PROFILE
    types: Annotated[tuple[GeneratorType, ...], BeforeValidator(_table), AfterValidator(_distinct)] = ()

    @property
    def follow_weather(self) -> bool:
        return any(row.resource in WEATHER for row in self.types)


class Capacitors(Devices):
    size_kvar: Size = 200
    cost: Money = 100_000
    budget: Budget = 400_000
    control: Control = "continuous"
    switched_cost: Money | None = None
    steps: Steps = 2
    max_operations: int = Field(default=8, ge=0, le=1000)
    types: Annotated[tuple[CapacitorType, ...], BeforeValidator(_table), AfterValidator(_distinct)] = ()


class Batteries(Devices):
    power_kw: Size = 250
    energy_kwh: Size = 1000
    cost: Money = 350_000
    budget: Budget = 0
    efficiency: Efficiency = 0.88
    reserve: Share = 0.5
    reactive_share: float = Field(default=0.75, ge=0, le=10)
    islanding: bool = True
    types: Annotated[tuple[BatteryType, ...], BeforeValidator(_table), AfterValidator(_distinct)] = ()


class Ties(Assets):
    budget: Budget = 100_000


class Switches(Assets):
    budget: Budget = 100_000
    manual_cost: Money = 5_000
    remote_cost: Money = 20_000
    tie_automation_cost: Money = 15_000
    offer: list[Literal["manual", "remote", "tie_automation"]] = ["manual", "remote", "tie_automation"]
    lines: Ids = "all"
    ends: Literal["from", "to", "both"] = "both"


class ReliabilitySettings(Section):
    outage_model: Literal["whole_day", "fault_records"] = "whole_day"  # unless left out, and lines have failure rates
    switching_time_h: Hours | None = None
    remote_switching_time_h: Hours = 0.05
    max_saidi_h: Hours | None = None
    saidi_penalty_per_h: Money = 0

    @property
    def has_targets(self) -> bool:
        return self.max_saidi_h is not None or self.saidi_penalty_per_h > 0


class Switching(Section):
    max_operations: int = Field(default=16, ge=0, le=1_000_000)
    shared: bool = False


class Uncertainty(Section):
    samples: int = Field(default=1000, ge=1, le=1_000_000)
    keep: int = Field(default=20, ge=1)
    seed: int = Field(default=1, ge=0)
    load_std: Share = 0.1
    load_correlation: Share = 0.5
    price_std: Share = 0.1
    solar_std: Share = 0.25
    wind_std: Share = 0.4
    hourly_load_std: Share = 0.0
    hourly_price_std: Share = 0.0
    outage_rate: Share = 0.01
    generator_outage_rate: Share = 0.0
    capacitor_outage_rate: Share = 0.0
    substation_outage_rate: Share = 0.0
    weights: Literal["equal", "density"] = "equal"
    sampling: Literal["monte_carlo", "stratified"] = "monte_carlo"
    set: str | None = None


class ModelSettings(Section):
    formulation: Literal["branch_flow", "angle_voltage", "ac"] = "branch_flow"
    segments: int = Field(default=5, ge=1, le=100)
    polygon_sides: int = Field(default=45, ge=4, le=360)


class Risk(Section):
    cvar_weight: Share = 0.0
    cvar_level: float = Field(default=0.95, gt=0, lt=1)
    max_eens_mwh_per_day: Rate | None = None


class Solve(Section):
    method: Literal["benders", "ph", "ef"] = "benders"
    gap: float = Field(default=0.01, ge=0, lt=1)
    solver: Annotated[Literal["highs", "scip", "gurobi"], BeforeValidator(_solver_name)] = "highs"
    bundles: int | None = Field(default=None, ge=1)
    time_limit_s: float | None = Field(default=None, gt=0)
    max_iterations: int = Field(default=200, ge=1)
    warm_start: bool = True
    spokes: bool | None = None
    memory_gb: float | None = Field(default=None, gt=0)


class Validation(Section):
    samples: int = Field(default=1000, ge=0)
    replications: Annotated[int, Field(ge=0, le=1000), AfterValidator(_not_one)] = 0
    replication_samples: int = Field(default=100, ge=1, le=1_000_000)


class ReportSettings(Section):
    html: bool = True
    figures: list[Literal["svg", "pdf", "png"]] = ["svg", "pdf"]
    explain: Literal["auto", "exact", "none"] = "auto"


class Study(Section):
    """The user's whole question. Paths are absolute and curves are 24 numbers."""

    network: NetworkSettings = NetworkSettings()
    economics: Economics = Economics()
    generators: Generators = Generators()
    capacitors: Capacitors = Capacitors()
    batteries: Batteries = Batteries()
    ties: Ties = Ties()
    switches: Switches = Switches()
    switching: Switching = Switching()
    reliability: ReliabilitySettings = ReliabilitySettings()
    uncertainty: Uncertainty = Uncertainty()
    model: ModelSettings = ModelSettings()
    risk: Risk = Risk()
    solve: Solve = Solve()
    validation: Validation = Validation()
    report: ReportSettings = ReportSettings()

    @property
    def uses_records(self) -> bool:
        return self.reliability.outage_model == "fault_records"

    @property
    def sampled(self) -> Uncertainty:
        """What is drawn at random. Fault records leave no outage to chance."""
        return self.uncertainty.model_copy(update=dict.fromkeys(OUTAGE_RATES if self.uses_records else (), 0.0))
