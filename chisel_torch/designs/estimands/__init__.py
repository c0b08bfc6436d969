"""What is claimed of a region: the quantity that the cutoff is compared with."""
