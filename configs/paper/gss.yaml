# The paper's GSS experiment. docs/results.md names the public source of the file.
# In full this takes hours. Lower --runs, or raise --jobs.
scenarios:
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 500, cutoff: 0.3}
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 1500, cutoff: 0.35}
  - {name: gss, path: $CHISEL_SHARED/data/gss_welfare.csv.gz, n: 6000, cutoff: 0.4}
methods:
  chiseling:
    scorer: forest-classifier
    strategy: paper
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: intercept
  bonferroni:
    scorer: forest-classifier
    strategy: bonferroni
    test: normal
    tested_outcome: intercept
  splitting:
    scorer: forest-classifier
    strategy: data-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: intercept
  simultaneous:
    scorer: forest-classifier
    strategy: simultaneous-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: intercept
  oracle:
    scorer: forest-classifier
    strategy: data-splitting
    oracle: true
    test: normal
    tested_outcome: intercept
  simultaneous oracle:
    scorer: forest-classifier
    strategy: simultaneous-splitting
    oracle: true
    test: normal
    tested_outcome: intercept
  default: {}
runs: 200
out: runs/gss
