"""The Bayesian last layer, which gives each row an effect and a spread."""
