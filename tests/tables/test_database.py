"""A query as a site's data, on SQLite and on a real PostgreSQL."""

import contextlib
import socket
import sqlite3
import subprocess
import sys
import traceback

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from peerd.core.errors import InputError
from peerd.network.transport.ports import reserve_ports
from peerd.tables import FileOptions
from peerd.tables.columns import Columns
from peerd.tables.readers.batch import Coded, Selection
from peerd.tables.readers.database import PASSWORD_VARIABLE, Database, open_database
from tests.support.postgres import running_postgres

COHORT = """
drop table if exists cohort;
create table cohort (id integer, age real, sex text);
insert into cohort values (1, 61.5, 'f'), (2, null, 'm'), (3, 47, null);
"""


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(autouse=True)
def no_password(monkeypatch, tmp_path):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    monkeypatch.delenv("PGPASSWORD", raising=False)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))


@pytest.fixture
def ask(tmp_path):
    def ask(url, query="select 1 as one", file=None, **keys):
        return open_database(
            Database(url=url, query=query, **keys), file or FileOptions(), tmp_path
        )

    return ask


@pytest.fixture
def lite(tmp_path, ask):
    with contextlib.closing(sqlite3.connect(tmp_path / "a clinic#1.db")) as connection:
        connection.executescript(COHORT)
    return lambda query, **keys: ask("sqlite:///a clinic#1.db", query, **keys)


@pytest.fixture
def served(postgres, ask, monkeypatch):
    postgres.execute(COHORT)
    monkeypatch.setenv(PASSWORD_VARIABLE, postgres.password)
    return lambda query, **keys: ask(postgres.url, query, **keys)


@pytest.fixture(params=["lite", "served"])
def either(request):
    return request.getfixturevalue(request.param)


def numbers(source, index=0):
    batches = source.batches(Selection([index], [], None, False))
    return np.concatenate([batch.numbers[:, 0] for batch in batches])


def labels(source, index=0):
    batches = source.batches(Selection([], [index], None, False))
    column = Coded.join([batch.categories[0] for batch in batches])
    return [column.levels[code] if code >= 0 else None for code in column.codes]


def refused(call, *arguments, **keys):
    """All that a log could show of the error."""
    with pytest.raises(InputError) as caught:
        call(*arguments, **keys)
    assert caught.value.shared == "the database cannot be read"
    return "".join(traceback.format_exception(caught.value))


def test_rows_come_in_the_querys_order(either):
    source = either("select * from cohort order by id desc; -- newest first")
    assert source.columns == ["id", "age", "sex"]
    assert_array_equal(numbers(source, 1), [47, np.nan, 61.5])
    assert labels(source, 2) == [None, "m", "f"]
    assert labels(source, 0) == ["3", "2", "1"]


def test_the_query_runs_once(either):
    source = either("select random() from cohort")
    assert_array_equal(numbers(source), numbers(source))


def test_the_query_is_verbatim(either):
    source = either("select '5% :name %s %(x)s ? ; $1' as text, 7 % 4 as rest")
    assert (labels(source), numbers(source, 1)) == (["5% :name %s %(x)s ? ; $1"], [3])


def test_no_rows_no_values_and_one_name_twice(either):
    empty = either("select * from cohort where id < 0")
    assert empty.columns == ["id", "age", "sex"]
    assert not list(empty.batches(Selection([1], [2], None, False)))
    source = either("select null as nil, 1 as x, 2 as x")
    assert np.isnan(numbers(source)) and labels(source) == [None] and numbers(source, 2) == [2]
    with pytest.raises(InputError, match="columns 2 and 3 are both named 'x'"):
        Columns(source.name, source.columns).find("x", "target")


def test_a_bad_value_has_its_row_and_the_address_stays_at_the_site(either):
    with pytest.raises(InputError) as caught:
        numbers(either("select sex from cohort order by id"))
    assert (
        caught.value.shared == "the query's result, row 1, column 'sex': the value is not a number"
    )


@pytest.mark.parametrize(
    "query",
    [
        "delete from cohort",
        "delete from cohort returning id",
        "drop table cohort",
        "select 1; commit; delete from cohort",
        "select 1; commit; begin read write; delete from cohort; commit",
        "with gone as (delete from cohort returning id) select * from gone",
        "select * into copied from cohort",
        "vacuum into '{folder}/copy.db'",
        "attach '{folder}/copy.db' as other",
    ],
)
def test_a_query_cannot_write(either, tmp_path, query):
    assert "one SELECT" in refused(either, query.format(folder=tmp_path))
    assert len(numbers(either("select id from cohort"))) == 3
    assert not (tmp_path / "copy.db").exists()


def test_nor_can_a_function_or_another_driver(postgres, served, ask):
    postgres.execute(
        "create or replace function purge() returns int language sql as "
        "'delete from cohort returning id'"
    )
    assert "read-only transaction" in refused(served, "select purge()")
    url = postgres.url.replace("postgresql", "postgresql+psycopg2")
    assert "multiple commands" in refused(ask, url, "select 1; commit; delete from cohort")
    assert postgres.execute("select count(*) from cohort") == [(3,)]


def test_a_missing_table_is_named(either):
    assert "patients" in refused(either, "select * from patients").splitlines()[-1]


def test_sqlite_files_that_are_absent_or_something_else(ask, tmp_path):
    assert f"no SQLite file {tmp_path / 'absent.db'}" in refused(ask, "sqlite:///absent.db")
    assert not (tmp_path / "absent.db").exists()
    (tmp_path / "rows.csv").write_text("a,b\n" * 100)
    assert "not a database" in refused(ask, f"sqlite:///{tmp_path}/rows.csv", "select * from t")
    assert "sqlite:///FILE" in refused(ask, "sqlite://clinic.db")


@pytest.mark.parametrize("nulls", [0, 64, 100])
def test_types_that_change_within_a_chunk_or_between_two(lite, monkeypatch, nulls):
    monkeypatch.setattr("peerd.tables.readers.sql_connection._CHUNK_CELLS", 1)
    monkeypatch.setattr("peerd.tables.readers.query_result._BATCH_CELLS", 1)
    cells = ["null"] * nulls + ["1"] * 64 + ["1.125"] * 64 + ["'2,5'"] * 64 + ["'NA'", "7"]
    source = lite("values " + ", ".join(f"({x})" for x in cells), file=FileOptions(decimal=","))
    assert_array_equal(
        numbers(source), [np.nan] * nulls + [1] * 64 + [1.125] * 64 + [2.5] * 64 + [np.nan, 7]
    )
    assert labels(source)[nulls::64] == ["1", "1.125", "2.5", None]
    batches = source.batches(Selection([0], [], None, False))
    assert [row for batch in batches for row in batch.row_numbers] == list(range(1, len(cells) + 1))


@pytest.mark.parametrize(
    ("value", "number", "label"),
    [
        ("9007199254740993::bigint", 2.0**53, "9007199254740993"),
        ("123456789012345678901::numeric", 1.2345678901234568e20, "123456789012345678901"),
        ("1.234::numeric(9, 4)", 1.234, "1.234"),
        ("'NaN'::numeric", np.nan, None),
        ("0.1::float8 + 0.2", 0.1 + 0.2, "0.30000000000000004"),
        ("true", 1, "True"),
        ("interval '1 day 2 seconds'", 86402, "1 days 00:00:02"),
        ("'Zürich'::char(9)", None, "Zürich"),
        ("date '2020-02-29'", None, "2020-02-29"),
        ("timestamp '2020-02-29 10:30'", None, "2020-02-29 10:30:00.000000"),
        ("timestamptz '2020-02-29 10:30+02'", None, "2020-02-29 08:30:00.000000Z"),
        (f"'{'0' * 32}'::uuid", None, "00000000-0000-0000-0000-000000000000"),
    ],
)
def test_postgresqls_types(served, value, number, label):
    source = served(f"values ({value}), (null)")
    assert labels(source) == [label, None]
    if number is None:
        with pytest.raises(InputError, match=r"not (a )?number"):
            numbers(source)
    else:
        assert_array_equal(numbers(source), [number, np.nan])


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        ("'ab'::bytea", "binary data"),
        ("'{}'::jsonb", "JSON"),
        ("array[1, 2]", "arrays"),
        ("int4range(1, 2)", "values of type"),
    ],
)
def test_an_unusable_column_matters_only_if_selected(served, value, kind):
    source = served(f"select 5 as fine, {value} as odd")
    assert numbers(source) == [5]
    with pytest.raises(InputError, match=f"column 'odd' holds {kind}"):
        labels(source, 1)


@pytest.mark.parametrize("way", ["file", "variable", "PGPASSWORD", "pgpass"])
def test_where_the_password_comes_from(postgres, ask, tmp_path, monkeypatch, way):
    keys = {"file": {"password_file": "secret"}, "variable": {"password_env": "variable"}}
    (tmp_path / "secret").write_text(f"\ufeff{postgres.password}\r\n")
    if way == "pgpass":
        (tmp_path / way).write_text("*:*:*:*:" + postgres.password.replace(":", r"\:"))
        (tmp_path / way).chmod(0o600)
    monkeypatch.setenv(way, postgres.password)
    url = postgres.url.replace("postgresql", "postgres")
    assert numbers(ask(url, **keys.get(way, {}))) == [1]


def test_a_password_that_is_wrong_or_absent(postgres, ask, tmp_path, monkeypatch):
    assert PASSWORD_VARIABLE in refused(ask, postgres.url)
    assert "is not set" in refused(ask, postgres.url, password_env="PEERD_TEST_UNSET")
    assert "No such file" in refused(ask, postgres.url, password_file="absent")
    assert "Remove one" in refused(ask, postgres.url, password_file="a", password_env="B")
    (tmp_path / "empty").touch()
    assert "on one line" in refused(ask, postgres.url, password_file="empty")
    monkeypatch.setenv(PASSWORD_VARIABLE, "hunter2")
    text = refused(ask, postgres.url)
    assert "password authentication failed" in text and "hunter2" not in text


def test_the_password_is_not_shown_even_if_the_server_repeats_it(postgres, served):
    query = f"select '{postgres.password}'::int"
    assert postgres.password not in refused(served, query)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://reader:hunter2@127.0.0.1/clinic",
        "postgresql://reader:a/b?c@hunter2@127.0.0.1/clinic",
        "postgresql://reader@127.0.0.1/clinic?sslmode=require&password=a@hunter2",
        "postgresql://reader@127.0.0.1/clinic?%70assword=hunter2",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_a_password_in_the_url_is_refused_and_not_repeated(ask, url):
    database, text = Database(url=url, query="select 1"), refused(ask, url)
    assert "holds a password" in text
    assert "hunter2" not in f"{text} {database.shown()} {database!r} {database}"


def test_a_server_that_is_down_or_silent(ask, monkeypatch):
    with reserve_ports(1) as (port,):
        url = f"postgresql://reader@127.0.0.1:{port}/clinic"
        text = refused(ask, url + "?sslmode=disable")
    assert f"cannot connect to {url}:" in text and "refused" in text
    monkeypatch.setattr("peerd.tables.readers.sql_connection.CONNECT_TIMEOUT_S", 2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://reader@127.0.0.1:{silent.getsockname()[1]}/clinic"
        assert "timeout expired" in refused(ask, url)


def test_other_mistakes(ask):
    assert "is not a URL" in refused(ask, "clinic.db")
    assert "nosuch" in refused(ask, "nosuch://127.0.0.1/clinic").splitlines()[-1]
    assert "is empty" in refused(ask, "sqlite:///clinic.db", " ")


@pytest.mark.parametrize("absent", ["sqlalchemy", "psycopg"])
def test_without_the_extra(ask, monkeypatch, absent):
    monkeypatch.setitem(sys.modules, absent, None)
    monkeypatch.delitem(sys.modules, "peerd.tables.readers.sql_connection", raising=False)
    with reserve_ports(1) as (port,):
        assert "pip install 'peerd[sql]'" in refused(ask, f"postgresql://127.0.0.1:{port}/clinic")


def test_the_settings_load_no_driver():
    code = "import sys, peerd.tables.readers.database; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pyarrow", "sqlalchemy", "psycopg"} & {*loaded}
