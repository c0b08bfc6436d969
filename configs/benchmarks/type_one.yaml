# The error rate of test="auto", with a cheap scorer that adapts to noise.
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
methods:
  auto: {scorer: quick, strategy: {name: paper, refit: 0.2, stride: 0.05}}
runs: 1000
seed: 2026
out: runs/type_one
