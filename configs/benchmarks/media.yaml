# Images and text, against data splitting with the same scorer. Embedding takes minutes, once.
scenarios: [digits, reviews]
methods:
  default: {}
  splitting: {strategy: data-splitting, splits: [0.5, 0.7]}
runs: 20
seed: 2026
out: runs/media
