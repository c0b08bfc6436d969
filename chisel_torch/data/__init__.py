"""Studies, the forms that covariates take, and file readers."""
