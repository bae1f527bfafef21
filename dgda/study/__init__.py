"""Study settings: what the user asks, read from TOML and checked."""
