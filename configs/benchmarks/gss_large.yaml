# The same on more rows, at higher cutoffs.
scenarios:
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 1500, cutoff: 0.35}
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 6000, cutoff: 0.4}
runs: 60
seed: 2026
out: runs/gss_large
