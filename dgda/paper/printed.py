"""Figures from Pirouzi et al., IJEPES 135 (2022) 107540."""

from dgda.result import Device

PLAN = (
    *(Device("generator", bus) for bus in ("12", "19", "50", "60", "61", "62", "64")),
    *(Device("capacitor", bus) for bus in ("27", "46", "65")),  # our reading of "the end buses"
    *(Device("tie", line) for line in ("11-43", "13-21", "15-46", "27-65", "50-59")),
)

# Table 1: the MINLP, the MILP, and the error between them.
SECONDS = 3018, 97
MODELS = {
    "energy_mwh": (54.53, 52.96, 0.0288),
    "reactive_energy_mvarh": (34.21, 33.12, 0.0318),
    "peak_voltage_pu": (0.954, 0.951, 0.00314),
    "peak_angle_rad": (-0.087, -0.08704, 0.00046),
    "cost_per_day": (2960.9, 2871.3, 0.0302),
}

# Tables 2 and 3: Case I, with nothing built, and Case II, with the plan.
CASES = {
    "generator": (0.0, 1006.8),
    "capacitor": (0.0, 82.2),
    "tie": (0.0, 20.5),
    "operation": (1464.2, 1225.8),
    "loss": (79.6, 24.8),
    "reliability": (3117.7, 511.2),
    "total": (4661.5, 2871.3),
    "max_voltage_deviation_pu": (0.097, 0.018),
    "loss_mwh_per_day": (3.141, 1.047),
    "eens_mwh_per_day": (31.177, 5.112),
}

# Figure 6, as far as the text gives its values: by VOLL.
EENS_MWH = {0: 30.0, 100: 5.112, 200: 0.0}
PLANNING_COST = {100: 2871.3 - 511.2, 200: 2500.0}
RELIABILITY_COST = {0: 0.0, 60: 800.0, 100: 511.2, 200: 0.0}
