# The same on more rows, at a higher cutoff.
scenarios:
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 1500, cutoff: 0.35}
runs: 100
seed: 2026
out: runs/gss_large
