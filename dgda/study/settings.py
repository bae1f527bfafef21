"""Every key of a study, with its default and its allowed values."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

HOURS = 24
PRICE_PER_MWH = (16.0,) * 7 + (24.0,) * 10 + (30.0,) * 7
LOAD_PROFILE = (
    *(0.56, 0.52, 0.50, 0.49, 0.50, 0.54, 0.60, 0.66, 0.70, 0.72, 0.74, 0.75),
    *(0.74, 0.72, 0.70, 0.70, 0.76, 0.88, 0.96, 1.00, 0.96, 0.88, 0.76, 0.64),
)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _curve(value: Any) -> tuple[float, ...]:
    values = [value] * HOURS if _is_number(value) else value
    if not isinstance(values, list | tuple) or len(values) != HOURS or not all(map(_is_number, values)):
        raise ValueError("Give one number, 24 numbers or the path of a CSV file")
    return tuple(values)


def _bus_ids(value: Any) -> str | tuple[str, ...]:
    if value == "all":
        return "all"
    if isinstance(value, list | tuple) and all(type(bus) in (str, int) for bus in value):
        return tuple(dict.fromkeys(map(str, value)))
    raise ValueError('Give "all" or a list of bus ids')


def _solver_name(value: Any) -> Any:
    """Pyomo's names for a solver's interfaces all mean that solver."""
    if isinstance(value, str):
        return value.lower().removeprefix("appsi_").removesuffix("_direct").removesuffix("_persistent")
    return value


def _only(available: object) -> AfterValidator:
    """For a key whose name is fixed but whose other values are not built yet."""

    def check(value: object) -> object:
        if value != available:
            raise ValueError("This version supports only the default; leave the key out")
        return value

    return AfterValidator(check)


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
BusIds = Annotated[Literal["all"] | tuple[str, ...], BeforeValidator(_bus_ids)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class NetworkSettings(Section):
    source: str = "ieee69"
    v_min_pu: float = Field(default=0.9, ge=0.5, le=1.5)
    v_max_pu: float = Field(default=1.05, ge=0.5, le=1.5)
    export: bool = False


class Economics(Section):
    voll_per_mwh: Rate = 100
    years: float = Field(default=10, ge=0.01, le=1000)
    discount_rate: Share = 0.0
    loss_penalty: float = Field(default=1.0, ge=0, le=1000)
    price_per_mwh: Annotated[tuple[Price, ...], BeforeValidator(_curve)] = PRICE_PER_MWH
    load_profile: Annotated[tuple[Annotated[float, Field(ge=0, le=10)], ...], BeforeValidator(_curve)] = LOAD_PROFILE
    load_growth: Annotated[float, _only(0)] = 0.0
    build_years: Annotated[list[int], _only([0])] = [0]


class Generators(Section):
    size_kva: Size = 350
    cost: Money = 525_000
    fuel_per_mwh: Rate = 20
    budget: Money = 4_000_000
    buses: BusIds = "all"
    islanding: bool = True


class Capacitors(Section):
    size_kvar: Size = 200
    cost: Money = 100_000
    budget: Money = 400_000
    buses: BusIds = "all"
    control: Annotated[str, _only("continuous")] = "continuous"


class Ties(Section):
    budget: Money = 100_000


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
    cvar_weight: Annotated[float, _only(0)] = 0.0
    cvar_level: float = Field(default=0.95, gt=0, lt=1)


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
    ties: Ties = Ties()
    switching: Switching = Switching()
    uncertainty: Uncertainty = Uncertainty()
    model: ModelSettings = ModelSettings()
    risk: Risk = Risk()
    solve: Solve = Solve()
    validation: Validation = Validation()
    report: ReportSettings = ReportSettings()
