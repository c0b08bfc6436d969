"""Write a made-up evaluation log, in which a model is planted to fail on questions of law.

Each of 600 questions is asked three times. A second grader agrees with the answer key on 95% of the answers.
"""

import json
import sys
from pathlib import Path

import numpy as np

SUBJECTS = {
    "astronomy": ["orbit", "comet", "eclipse"],
    "cooking": ["dough", "broth", "marinade"],
    "geography": ["river", "glacier", "desert"],
    "law": ["contract", "verdict", "appeal"],
}

rng = np.random.default_rng(0)
path = Path(sys.argv[1])
path.parent.mkdir(parents=True, exist_ok=True)
with path.open("w") as file:
    for number in range(600):
        subject = rng.choice(list(SUBJECTS))
        question = f"Which statement about the {rng.choice(SUBJECTS[subject])} in passage {number} is true?"
        answer = int(rng.integers(4))
        for _ in range(3):
            is_wrong = bool(rng.random() < (0.5 if subject == "law" else 0.15))
            record = {
                "messages": [{"role": "user", "content": question}],
                "doc": {"answer": "ABCD"[answer], "shots": int(rng.choice([0, 5]))},
                "output": {"choice": "ABCD"[(answer + is_wrong) % 4]},
                "grader": {"passed": is_wrong == bool(rng.random() < 0.05)},
            }
            print(json.dumps(record), file=file)
