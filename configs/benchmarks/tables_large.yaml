# The default on the scenarios of 25,000 rows.
scenarios: [linear-01, binary-01]
runs: 50
seed: 2026
out: runs/tables_large
