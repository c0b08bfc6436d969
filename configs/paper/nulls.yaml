# The paper's nine null settings, with test="auto" and a cheap scorer.
scenarios:
  - null-paper-1-binary
  - null-paper-1-ipw
  - null-paper-1-aipw
  - null-paper-2-binary
  - null-paper-2-ipw
  - null-paper-2-aipw
  - null-paper-3-binary
  - null-paper-3-ipw
  - null-paper-3-aipw
methods:
  auto: {scorer: quick, strategy: {name: paper, refit: 0.2, stride: 0.05}}
runs: 1000
seed: 2026
out: runs/paper_nulls
