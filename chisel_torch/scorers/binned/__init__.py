"""Learn a faint effect from very many rows, by their sums in bins."""
