# What the robust test costs where the paper's test is right: equal arms and a normal outcome.
scenarios: [{name: dense, d: 5, tau: -0.1, norm: 0.3, n: 2000}]
methods:
  auto: {scorer: quick, strategy: {name: paper, refit: 0.2, stride: 0.05}}
  normal: {scorer: quick, strategy: {name: paper, refit: 0.2, stride: 0.05}, test: normal}
runs: 1000
seed: 2026
out: runs/robust_power
