# The default on the GSS welfare experiment. docs/results.md names the public source of the file.
scenarios:
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 500, cutoff: 0.3}
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 1500, cutoff: 0.35}
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 6000, cutoff: 0.4}
runs: 200
seed: 2026
out: runs/gss
