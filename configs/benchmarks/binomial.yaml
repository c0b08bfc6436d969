# The exact binomial test spends all of alpha.
scenarios: [null-binomial]
methods:
  auto: {scorer: quick, strategy: {name: paper, refit: 0.2, stride: 0.05}}
runs: 5000
seed: 2026
out: runs/binomial
