# A choice among arms that do nothing, and weights that undo a sample's gain.
scenarios:
  - {name: null-arms, arms: 2}
  - {name: null-arms, arms: 3, equal: false}
  - {name: null-arms, arms: 8}
  - {name: null-weights}
  - {name: null-weights, spread: 1}
methods:
  auto: {scorer: quick, strategy: adaptive}
runs: 1000
seed: 2026
out: runs/type_one_arms_weights
