"""Running one query through SQLAlchemy, in a way that cannot change the database."""

import re
import sqlite3
from pathlib import Path
from typing import Any

import sqlalchemy
from sqlalchemy.engine import URL, Engine

from peerd.core.errors import InputError
from peerd.tables.readers.query_result import QueryResult

CONNECT_TIMEOUT_S = 15
_CHUNK_CELLS = 2**18  # held as Python objects at one time

_BEFORE_QUERY = {
    "postgresql": (
        "SET TRANSACTION READ ONLY",
        # Or a scan of a large table starts wherever another one is, and the rows' order varies.
        "SET LOCAL synchronize_seqscans = off",
        "SET LOCAL extra_float_digits = 3",  # a server may be set to round
    ),
    # For the session, since a statement such as DROP ends the transaction first.
    "mysql": ("SET SESSION TRANSACTION READ ONLY",),
    "mariadb": ("SET SESSION TRANSACTION READ ONLY",),
    "oracle": ("SET TRANSACTION READ ONLY",),
}
_ONE_SELECT = "`query` must be one SELECT, which only reads"
_ADVICE = {
    "password": (
        "Check the user in `url`, and the password, which comes from `password_file`, from the "
        "variable that `password_env` names, or else from PEERD_DATABASE_PASSWORD"
    ),
    "multiple commands|one statement|read-?only|data-modifying|too many attached": _ONE_SELECT,
    "refused|timeout|resolve|translate host": "Check the host and port, and that the server is up",
}


def run_query(
    url: str, query: str, password: str | None, folder: Path, result: QueryResult, *, shown: str
) -> None:
    """Put the query's rows in `result`. Nothing is committed, and no connection stays open."""
    problem, advice = f"cannot connect to {shown}", "Check `url`"
    try:
        # Leaving this block rolls back, and without a pool it also disconnects.
        with _engine(url, password, folder).connect() as connection:
            for statement in _BEFORE_QUERY.get(connection.dialect.name, ()):
                connection.exec_driver_sql(statement)
            problem, advice = f"the query failed on {shown}", f"Correct it; {_ONE_SELECT}"
            _fetch(connection, query, result)
        return
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        wanted = "'peerd[sql]'" if url.startswith("postgres") else error.name or "DRIVER"
        problem, cause = f"there is no driver for {shown}", _cause(error)
        advice = f"Run: pip install {wanted}"
    except Exception as error:  # drivers raise their own kinds, and Python's
        cause = _cause(error)
        advice = next((text for sign, text in _ADVICE.items() if re.search(sign, cause)), advice)
    # Raised out here, so that it has no link to the driver's error, which may hold the password.
    raise InputError(f"{problem}: {cause.replace(password, '…') if password else cause}. {advice}")


def _fetch(connection: sqlalchemy.Connection, query: str, result: QueryResult) -> None:
    # With no parameters, % is no placeholder. To stream, psycopg declares a cursor, for which
    # PostgreSQL takes one SELECT and no second statement that could end the transaction.
    options = {"no_parameters": True, "stream_results": True}
    with connection.exec_driver_sql(query, execution_options=options) as rows:
        if not rows.returns_rows or not rows.keys():
            raise InputError(f"the database's query gives no columns. {_ONE_SELECT}")
        names = list(rows.keys())
        result.fill(names, rows.partitions(max(_CHUNK_CELLS // len(names), 64)))


def _cause(error: Exception) -> str:
    """The driver's words, without the statement and the links that follow them."""
    own = getattr(error, "orig", None) or error
    text = getattr(getattr(own, "diag", None), "message_primary", None) or str(own)
    return text.strip().partition("\n")[0].rstrip(".") or type(own).__name__


def _engine(text: str, password: str | None, folder: Path) -> Engine:
    url = sqlalchemy.make_url(text)
    backend = url.get_backend_name()
    if backend == "sqlite":
        path = _sqlite_file(url, folder)
        return sqlalchemy.create_engine(
            "sqlite://", creator=lambda: _open_sqlite(path), poolclass=sqlalchemy.NullPool
        )
    defaults: dict[str, Any] = {}
    if backend in ("postgresql", "postgres"):
        # Whichever driver is named: others would run several statements.
        url = url.set(drivername="postgresql+psycopg")
        defaults = {"connect_timeout": CONNECT_TIMEOUT_S, "client_encoding": "utf8"}
    elif backend in ("mysql", "mariadb"):
        defaults = {"connect_timeout": CONNECT_TIMEOUT_S}
    return sqlalchemy.create_engine(
        url.set(password=password),
        connect_args={key: value for key, value in defaults.items() if key not in url.query},
        poolclass=sqlalchemy.NullPool,
    )


def _sqlite_file(url: URL, folder: Path) -> Path:
    if url.host or url.query or url.database in (None, "", ":memory:"):
        raise InputError(
            "write a SQLite database's `url` as sqlite:///FILE, with four slashes before an "
            "absolute path, and no options"
        )
    path = (folder / str(url.database)).absolute()
    if not path.is_file():
        raise InputError(
            f"there is no SQLite file {path}. Correct `url`; a path after three slashes is "
            "relative to the site's own file, and one after four is absolute"
        )
    return path


def _open_sqlite(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(f"{path.as_uri()}?mode=ro", timeout=CONNECT_TIMEOUT_S, uri=True)
    connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)  # or VACUUM INTO would write a file
    return connection
