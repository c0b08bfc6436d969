# More runs of the null whose error is highest in type_one_searches.yaml. The first 500 are the same.
scenarios: [null-events-2]
methods:
  searches: {scorer: quick}
runs: 2500
seed: 2026
out: runs/type_one_rare_events
