# The default on 500 rows of the GSS welfare experiment. docs/results.md names the public source of the file.
scenarios:
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 500, cutoff: 0.3}
runs: 200
seed: 2026
out: runs/gss
