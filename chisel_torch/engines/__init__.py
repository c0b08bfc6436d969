"""Search a table where it lives, through Ibis. Only revealed rows and sums leave the engine."""
