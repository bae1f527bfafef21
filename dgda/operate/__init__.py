"""Operating a given plan in one scenario: radial switching and dispatch that AC power flow confirms."""
