# The paper's recipe at its best split, and its baselines, through the scikit-learn adapter.
scenarios: [binary-50]
methods:
  chiseling: {scorer: logistic, strategy: {name: paper, split: 0.6}}
  splitting: {scorer: logistic, strategy: data-splitting, splits: [0.4, 0.6]}
  simultaneous: {scorer: logistic, strategy: simultaneous-splitting, splits: [0.4, 0.6]}
runs: 200
seed: 2026
out: runs/recipe_binary
