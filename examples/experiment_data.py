"""Write a made-up online experiment as a folder of Parquet files.

A new checkout is planted to help those who joined in the last 90 days and use a phone. It harms the others.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

USERS_IN_A_FILE = 50_000


def effect(users: pd.DataFrame) -> np.ndarray:
    return np.where((users["days_since_signup"] < 90) & (users["device"] == "phone"), 0.04, -0.01)


rng = np.random.default_rng(0)
folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for part in range(4):
    users = pd.DataFrame(
        {
            "user_id": part * USERS_IN_A_FILE + np.arange(USERS_IN_A_FILE),
            "days_since_signup": rng.integers(300, size=USERS_IN_A_FILE),
            "device": rng.choice(["phone", "tablet", "desktop"], USERS_IN_A_FILE, p=[0.6, 0.1, 0.3]),
            "past_orders": rng.poisson(2, USERS_IN_A_FILE),
            "variant": rng.choice(["old", "new"], USERS_IN_A_FILE),
        }
    )
    chance = 0.05 + 0.02 * users["past_orders"] + (users["variant"] == "new") * effect(users)
    users.assign(bought=rng.random(USERS_IN_A_FILE) < chance).to_parquet(folder / f"part-{part}.parquet")
