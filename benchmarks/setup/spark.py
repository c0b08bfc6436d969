"""Run one table through DuckDB and through a local Spark, and check both results against the truth."""

import runpy
import sys
import tempfile

import ibis
import pandas as pd
from pyspark.sql import SparkSession

import chisel_torch as ct
from benchmarks.common import ROOT

with tempfile.TemporaryDirectory() as folder:
    sys.argv = ["experiment_data.py", f"{folder}/rows"]
    true_effect = runpy.run_path(str(ROOT / "examples/experiment_data.py"))["effect"]
    frame = pd.read_parquet(f"{folder}/rows")
    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "4")
        .config("spark.sql.warehouse.dir", f"{folder}/warehouse")
        .getOrCreate()
    )
    tables = {
        "DuckDB": ibis.duckdb.connect().read_parquet(f"{folder}/rows/*.parquet"),
        "Spark": ibis.pyspark.connect(session).read_parquet(f"{folder}/rows"),
    }
    effect = true_effect(frame)
    for name, table in tables.items():
        study = ct.Study.from_frame(table, "bought", "variant", treated="new", propensity=0.5, key="user_id")
        for shape in ("box", "free"):
            result = ct.chisel(study, shape=shape, progress=False)
            inside = result.region.contains(frame)
            captured = effect @ inside / effect.clip(0).sum()
            print(
                f"{name}, {shape}: {result.region}. The bound is {result.bound:.4f} and the true effect "
                f"{effect[inside].mean():.4f}. It has {captured:.0%} of the best gain."
            )
            assert result.certified and result.bound <= effect[inside].mean() and captured > 0.8
    session.stop()
