# The paper's recipe at its best split, and its baselines, through the scikit-learn adapter.
scenarios: [kang-schafer-50]
methods:
  chiseling: {scorer: {name: ridge, target: ipw}, strategy: {name: paper, split: 0.1}, test: normal, tested_outcome: ipw}
  splitting: {scorer: {name: ridge, target: ipw}, strategy: data-splitting, splits: [0.3, 0.5], test: normal, tested_outcome: ipw}
  simultaneous: {scorer: {name: ridge, target: ipw}, strategy: simultaneous-splitting, splits: [0.3, 0.5], test: normal, tested_outcome: ipw}
runs: 200
seed: 2026
out: runs/recipe_kang_schafer
