# The paper's trials with a sparse linear effect.
# In full this takes hours. Lower --runs, or raise --jobs.
scenarios:
  - linear-50
  - linear-10
  - linear-01
methods:
  chiseling:
    scorer: {name: lasso, target: ipw}
    strategy: paper
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: ipw
  bonferroni:
    scorer: {name: lasso, target: ipw}
    strategy: bonferroni
    test: normal
    tested_outcome: ipw
  splitting:
    scorer: {name: lasso, target: ipw}
    strategy: data-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: ipw
  simultaneous:
    scorer: {name: lasso, target: ipw}
    strategy: simultaneous-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: ipw
  oracle:
    scorer: {name: lasso, target: ipw}
    strategy: data-splitting
    oracle: true
    test: normal
    tested_outcome: ipw
  simultaneous oracle:
    scorer: {name: lasso, target: ipw}
    strategy: simultaneous-splitting
    oracle: true
    test: normal
    tested_outcome: ipw
  default: {}
runs: 200
out: runs/linear_rct
