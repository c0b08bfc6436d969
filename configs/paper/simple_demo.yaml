# The paper's first demonstration, with a dense linear effect.
# In full this takes hours. Lower --runs, or raise --jobs.
scenarios:
  - {name: dense, d: 20, tau: 0, norm: 0.5, n: 1000}
methods:
  chiseling:
    scorer: {name: ridge, target: ipw}
    strategy: paper
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: ipw
  bonferroni:
    scorer: {name: ridge, target: ipw}
    strategy: bonferroni
    test: normal
    tested_outcome: ipw
  splitting:
    scorer: {name: ridge, target: ipw}
    strategy: data-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: ipw
  simultaneous:
    scorer: {name: ridge, target: ipw}
    strategy: simultaneous-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
    test: normal
    tested_outcome: ipw
  oracle:
    scorer: {name: ridge, target: ipw}
    strategy: data-splitting
    oracle: true
    test: normal
    tested_outcome: ipw
  simultaneous oracle:
    scorer: {name: ridge, target: ipw}
    strategy: simultaneous-splitting
    oracle: true
    test: normal
    tested_outcome: ipw
  default: {}
runs: 200
out: runs/simple_demo
