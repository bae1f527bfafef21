"""The feeder: its tables, checks, per-unit arrays, topology and AC power flow."""
