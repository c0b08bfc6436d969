"""How many rows a study needs, by simulation on pilot data."""
