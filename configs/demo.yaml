# For whom does a programme take off more than 4 kg? The people are real, and the effect is planted.
# examples/demo_data.py writes the file, and examples/demo_truth.py shows the truth beside what was found.
data: runs/planted.csv
outcome: kg_lost
treatment: programme
propensity: 0.5
cutoff: 4
shape: box
out: runs/demo
