# The paper's one-arm studies with a binary outcome.
# In full this takes hours. Lower --runs, or raise --jobs.
scenarios:
  - binary-50
  - binary-10
  - binary-01
methods:
  chiseling:
    scorer: logistic
    strategy: paper
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
  bonferroni:
    scorer: logistic
    strategy: bonferroni
  splitting:
    scorer: logistic
    strategy: data-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
  simultaneous:
    scorer: logistic
    strategy: simultaneous-splitting
    splits: [0.1, 0.2, 0.4, 0.6, 0.8]
  oracle:
    scorer: logistic
    strategy: data-splitting
    oracle: true
  simultaneous oracle:
    scorer: logistic
    strategy: simultaneous-splitting
    oracle: true
  default: {}
runs: 200
out: runs/binary_regression
