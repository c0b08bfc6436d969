"""A study: its design, and the forms of its covariates."""
