"""Rules in PostgreSQL and MariaDB, from Debian's packages. `make check-sql` runs this."""

import os
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa
from awkward import COLUMNS, NAMES, box, table

import chisel_torch as ct

#: Neither server runs as root.
USER = "nobody" if os.geteuid() == 0 else None


@contextmanager
def running(setup, server, url):
    """A connection to a new server, which listens only on a socket in a folder of its own."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        how = {"user": USER, "cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run(setup.format(folder).split(), check=True, **how)
        with subprocess.Popen(server.format(folder).split(), **how) as process:
            engine = sa.create_engine(url.format(folder), isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
            try:
                with connected(engine) as connection:
                    yield connection
            finally:
                process.terminate()


def connected(engine, seconds=60):
    try:
        return engine.connect()
    except sa.exc.OperationalError:
        if not seconds:
            raise
        time.sleep(1)
        return connected(engine, seconds - 1)


@pytest.fixture(scope="module")
def postgres():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    setup = f"{programs}/initdb -D {{0}}/data -U tester -A trust -E UTF8 --locale=C.UTF-8"
    server = f"{programs}/postgres -D {{0}}/data -k {{0}} --listen_addresses="
    with running(setup, server, "postgresql+psycopg://tester@/postgres?host={}") as connection:
        yield connection


@pytest.fixture(scope="module")
def mariadb():
    setup = "mariadb-install-db --no-defaults --datadir={0}/data"
    server = "/usr/sbin/mariadbd --no-defaults --datadir={0}/data --socket={0}/socket --skip-networking"
    server += " --skip-grant-tables --character-set-server=utf8mb4 --default-time-zone=+00:00"
    with running(setup, server, "mysql+pymysql://tester@/test?unix_socket={}/socket") as connection:
        yield connection


def as_stored(column, dialect):
    """A column and its type. MariaDB holds a moment in UTC, and a duration as a time."""
    if column.dtype.kind == "m":
        texts = (pd.Timestamp(0) + column).dt.strftime("%H:%M:%S")
        return texts, {"postgres": "INTERVAL", "mariadb": "TIME"}[dialect]
    if column.dtype.kind == "M" and column.dt.tz and dialect == "mariadb":
        return column.dt.tz_convert(None), "TIMESTAMP"
    return column, None


def selected(connection, dialect, rule, rows, name):
    column, kind = as_stored(rows[name], dialect)
    pd.DataFrame({"place": range(len(rows)), "c": column}).to_sql("people", connection, if_exists="replace")
    quoted = connection.dialect.identifier_preparer.quote_identifier(name)
    cursor = connection.connection.cursor()
    if kind:
        change = {"postgres": "ALTER c TYPE {0} USING c::{0}", "mariadb": "MODIFY c {0}"}[dialect]
        cursor.execute(f"ALTER TABLE people {change.format(kind)}")
    cursor.execute(f"ALTER TABLE people RENAME COLUMN c TO {quoted}")
    cursor.execute(f"SELECT place FROM people WHERE {rule.to_sql(dialect)} ORDER BY place")
    return [place for (place,) in cursor.fetchall()]


@pytest.mark.parametrize("dialect", ["postgres", "mariadb"])
@pytest.mark.parametrize("source", ["frame", "csv"])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(COLUMNS)))
def test_a_server_selects_the_planted_members(request, tmp_path, dialect, source, seed, kind):
    name = NAMES[seed % len(NAMES)]
    study = table(kind, name, seed)
    if source == "csv" and "matters" not in kind:
        study.to_csv(tmp_path / "t.csv", index=False)
        study = ct.read_table(tmp_path / "t.csv")
    rule = box(study, categorical=[name] * (kind == "codes")).region.rule
    new = table(kind, name, seed, is_new=True)
    members = new.index[new["y"] > 0.5].tolist()
    assert selected(request.getfixturevalue(dialect), dialect, rule, new, name) == members
