# The same on more rows, at higher cutoffs, beside one search.
scenarios:
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 1500, cutoff: 0.35}
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 6000, cutoff: 0.4}
methods:
  default: {}
  one: {strategy: adaptive}
runs: 100
seed: 2026
out: runs/gss_large
