# The paper's normal test where it fails: the negative control of type_one.yaml.
scenarios:
  - null-normal
  - null-events-2
  - null-events-10
  - null-events-90
  - null-spend
  - null-exponential
  - null-lognormal
methods:
  normal: {scorer: quick, strategy: {name: paper, refit: 0.2, stride: 0.05}, test: normal, tested_outcome: intercept}
runs: 1000
seed: 2026
out: runs/type_one_normal
