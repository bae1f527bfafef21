"""The Pyomo model of one scenario, in parts."""
