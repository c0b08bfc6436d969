# The paper's trial in which a share q responds, and half of alpha goes to the whole population.
scenarios:
  - {name: no-harm, q: 0.1}
  - {name: no-harm, q: 1}
methods:
  chiseling:
    scorer: {name: linear, target: ipw}
    strategy: {name: paper, split: 0.1, whole: 0.5}
    test: normal
    tested_outcome: ipw
  global: {strategy: global-test, test: normal, tested_outcome: ipw}
runs: 300
seed: 2026
out: runs/no_harm
