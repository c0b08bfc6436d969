# Everyone benefits equally, at about the power where holding alpha back costs the most.
scenarios: [constant]
methods:
  default: {}
  global: {strategy: global-test, test: normal}
runs: 300
seed: 2026
out: runs/constant
