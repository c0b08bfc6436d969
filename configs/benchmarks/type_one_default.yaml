# The error rate of the default, as one search and as several.
scenarios: [null-events-2, null-normal, null-exponential]
methods:
  one: {strategy: adaptive}
  default: {}
runs: 500
seed: 2026
out: runs/type_one_default
