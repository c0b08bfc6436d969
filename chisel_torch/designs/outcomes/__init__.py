"""What was measured: the number whose mean, or whose difference between arms, is asked about."""
