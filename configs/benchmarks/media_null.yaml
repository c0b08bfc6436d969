# Images and text with no effect anywhere.
scenarios: [{name: digits, strength: 0}, {name: reviews, strength: 0}]
runs: 40
seed: 2026
out: runs/media_null
