# The paper's recipe at its best split, and its baselines, through the scikit-learn adapter.
scenarios: [linear-50]
methods:
  chiseling: {scorer: {name: lasso, target: ipw}, strategy: {name: paper, split: 0.6}, test: normal, tested_outcome: ipw}
  splitting: {scorer: {name: lasso, target: ipw}, strategy: data-splitting, splits: [0.6], test: normal, tested_outcome: ipw}
  simultaneous: {scorer: {name: lasso, target: ipw}, strategy: simultaneous-splitting, splits: [0.6], test: normal, tested_outcome: ipw}
runs: 150
seed: 2026
out: runs/recipe_linear
