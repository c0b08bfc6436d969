# The error rate of the default, with its own scorer.
scenarios: [null-events-2]
runs: 500
seed: 2026
out: runs/type_one_default
