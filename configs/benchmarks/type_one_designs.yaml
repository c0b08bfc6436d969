# Follow-up times with 40% censored, a choice among arms, and weights that undo a sample's gain.
scenarios:
  - {name: null-censored, censoring: random}
  - {name: null-censored, censoring: arm}
  - {name: null-censored, censoring: covariate}
  - {name: null-censored, censoring: step}
  - {name: null-censored, censoring: covariate, measure: rmst}
  - {name: null-censored, censoring: covariate, n: 400}
  - {name: null-arms, arms: 2}
  - {name: null-arms, arms: 3, equal: false}
  - {name: null-arms, arms: 8}
  - {name: null-weights}
  - {name: null-weights, spread: 1}
methods:
  auto: {scorer: quick}
runs: 2000
seed: 2026
out: runs/type_one_designs
