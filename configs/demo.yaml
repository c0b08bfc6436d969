# Which legislators answer at least 25 points less often when the sender is not their constituent?
# The trial is Broockman (2013); examples/demo_data.py writes the file.
data: runs/demo.csv
outcome: responded
treatment: treat_out
propensity: 0.5
cutoff: -0.25
direction: below
shape: box
out: runs/demo
