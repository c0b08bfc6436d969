import pandas as pd


def read_table(path, missing=()):
    return pd.read_csv(path, na_values=[*missing, "na"], low_memory=False)
