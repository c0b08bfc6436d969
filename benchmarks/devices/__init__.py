"""The checks of `make gpu-check`."""
