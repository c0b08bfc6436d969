# Follow-up times with about 40% censored, and no effect anywhere.
scenarios:
  - {name: null-censored, censoring: random}
  - {name: null-censored, censoring: arm}
  - {name: null-censored, censoring: covariate}
  - {name: null-censored, censoring: step}
  - {name: null-censored, censoring: covariate, measure: rmst}
  - {name: null-censored, censoring: covariate, n: 400}
methods:
  auto: {scorer: quick, strategy: adaptive}
runs: 1000
seed: 2026
out: runs/type_one_censored
