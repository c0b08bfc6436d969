"""How treatment was assigned, and which arms are compared."""
