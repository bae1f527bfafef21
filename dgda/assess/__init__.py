"""How far a plan can be trusted, and why it was chosen."""
