"""How the rows came from the population: what is independent, and what each row counts for."""
