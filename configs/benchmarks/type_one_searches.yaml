# The error rate of the default's searches on every null, with a cheap scorer that adapts to noise.
scenarios:
  - null-normal
  - null-events-2
  - null-events-10
  - null-events-90
  - null-spend
  - null-exponential
  - null-lognormal
  - null-clusters
  - null-treated-noisier
  - null-control-noisier
  - null-larger-arm-noisier
  - null-shifted
  - null-risk-difference
  - null-varying-risk
  - null-small-trial
  - null-pairs
  - null-non-inferiority
  - null-purchases
  - null-wide-lognormal
  - partly-null
  - {name: null-censored, censoring: covariate}
  - {name: null-arms, arms: 3, equal: false}
  - {name: null-weights}
methods:
  searches: {scorer: quick}
runs: 500
seed: 2026
out: runs/type_one_searches
