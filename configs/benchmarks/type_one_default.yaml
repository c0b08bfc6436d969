# The error rate of the default, neural scorer and strategy included.
scenarios: [null-events-2, null-normal, null-exponential]
runs: 500
seed: 2026
out: runs/type_one_default
