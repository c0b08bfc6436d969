"""Write a region's members back into the engine, as a new table."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from sqlglot import exp

from chisel_torch.engines import expressions
from chisel_torch.engines.queries import asking
from chisel_torch.engines.sources import placed
from chisel_torch.errors import InputError
from chisel_torch.results.rule import Rule


def refuse_taken_name(table: Any, name: str) -> None:
    """No table is ever replaced, as an engine may not do that in one step."""
    database, own_name = placed(name)
    with asking("Listing the tables", False):
        is_taken = own_name in table.get_backend().list_tables(database=database)
    if is_taken:
        raise InputError(f"The table {name!r} exists. Choose another name, or drop it.")


def flagged(table: Any, rule: Rule | None, flag: str) -> Any | None:
    """The table with a column that says who meets the rule, if the engine can tell that by itself."""
    if flag in table.columns:
        raise InputError(f"The table already has a column {flag!r}. Rename or remove it.")
    if (
        rule is None
        or not set(rule.columns) <= set(table.columns)
        or not expressions.is_expressible(table, rule)
    ):
        return None
    return table.mutate(**{flag: expressions.members(table, rule)})


def uploaded(table: Any, path: Path) -> Any:
    """A Parquet file of this machine, as rows in the engine of this ``table``."""
    with asking("Reading the flagged rows", False):
        return table.get_backend().read_parquet(str(path))


def create(rows: Any, name: str, flag: str, progress: bool) -> tuple[int, int]:
    """Make the table, and count its members and its rows. If that fails, no table of this name is left."""
    database, own_name = placed(name)
    engine = rows.get_backend()
    with asking("Writing the table", progress):
        try:
            made = engine.create_table(own_name, rows, database=database)
            counts = made.aggregate(members=made[flag].cast("int32").sum(), rows=made.count()).execute()
        except BaseException:
            # Ibis makes an empty table first, and then fills it.
            parts = [*filter(None, (database or "").split(".")), own_name]
            quoted = ".".join(exp.to_identifier(each, quoted=True).sql(engine.dialect) for each in parts)
            with suppress(Exception):
                engine.raw_sql(f"DROP TABLE IF EXISTS {quoted}")
            raise
    return int(counts["members"].fillna(0).iloc[0]), int(counts["rows"].iloc[0])
