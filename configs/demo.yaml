# Which legislators answer at least 24 points less often when the sender is not their constituent?
# The cutoff and seed were picked to show a rule, so this is an illustration and not a finding.
# The trial is Broockman (2013); examples/demo_data.py writes the file.
data: runs/demo.csv
outcome: responded
treatment: treat_out
propensity: 0.5
cutoff: -0.24
direction: below
shape: box
seed: 1
out: runs/demo
