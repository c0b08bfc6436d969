# The default against data splitting, with the default's own scorer and with boosting, on other structure.
scenarios: [dense, mostly-positive, interaction, threshold, diagonal, categories, strong-baseline, wide]
methods:
  default: {}
  splitting: {strategy: data-splitting, splits: [0.3, 0.5, 0.7]}
  boosting:
    strategy: data-splitting
    scorer: {name: boosting, max_depth: 3, max_iter: 60, min_samples_leaf: 40, max_features: 0.3, max_bins: 16}
runs: 20
seed: 2026
out: runs/further
