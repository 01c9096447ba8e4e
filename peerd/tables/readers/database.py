"""A database as a site's data. Every peer imports this, so the drivers load only on use."""

import os
import re
from pathlib import Path
from urllib.parse import unquote_plus

import msgspec

from peerd.core.errors import InputError
from peerd.core.text import decode_text
from peerd.tables.readers.batch import Source
from peerd.tables.readers.options import FileOptions

PASSWORD_VARIABLE = "PEERD_DATABASE_PASSWORD"

_SCHEME = re.compile(r"[A-Za-z][\w+]*://")
# After the user's name, where it may hold any character, or as an option of the driver.
_AFTER_USER = re.compile(r"[^/]*://[^/]*:.*@", re.DOTALL)
_AS_OPTION = re.compile(r"(password|passwd|pwd)\s*=", re.IGNORECASE)


class Database(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`data = { url, query }` in a site's own file."""

    url: str
    query: str
    password_file: str | None = None
    password_env: str | None = None

    def shown(self) -> str:
        """The URL for a log: without its options, and only its scheme if it has a password."""
        if not (scheme := _SCHEME.match(self.url)):
            return "the database"
        return f"{scheme[0]}…" if _holds_password(self.url) else self.url.partition("?")[0]

    def __repr__(self) -> str:
        return f"Database({self.shown()!r})"


def open_database(database: Database, file: FileOptions, folder: Path) -> Source:
    """Run the query once, read-only, and keep its rows. Paths are relative to `folder`."""
    try:
        return _open(database, file, folder)
    except InputError as error:
        # The address, the query and the server's words are this site's own business.
        error.shared = "the database cannot be read"
        raise


def _open(database: Database, file: FileOptions, folder: Path) -> Source:
    if _holds_password(database.url):
        raise InputError(
            "the database's `url` holds a password. Take it out, and put it in the environment "
            f"variable {PASSWORD_VARIABLE}, or in a file that `password_file` names"
        )
    if not _SCHEME.match(database.url):
        raise InputError(
            "the database's `url` is not a URL. Write it as postgresql://USER@HOST/DATABASE or "
            "sqlite:///FILE"
        )
    if not database.query.strip():
        raise InputError('the database\'s `query` is empty. Write one, as "select * from cohort"')
    password = _password(database, folder)
    try:
        from peerd.tables.readers.sql_connection import run_query
    except ImportError as error:
        raise InputError(
            f"reading a database needs SQLAlchemy ({error}). Run: pip install 'peerd[sql]'"
        ) from error
    from peerd.tables.readers.query_result import QueryResult

    result = QueryResult(file)
    run_query(database.url, database.query, password, folder, result, shown=database.shown())
    return result


def _holds_password(url: str) -> bool:
    return bool(_AFTER_USER.match(url) or _AS_OPTION.search(unquote_plus(url)))


def _password(database: Database, folder: Path) -> str | None:
    """None leaves it to the driver, which may have PGPASSWORD or ~/.pgpass."""
    if database.password_file is None:
        name = database.password_env
        password = os.environ.get(PASSWORD_VARIABLE if name is None else name)
        if name is not None and not password:
            # Not quoted, since a likely mistake is to put the password itself there.
            raise InputError(
                "the environment variable that `password_env` names is not set. Set it to the "
                "database's password"
            )
        return password or None
    if database.password_env is not None:
        raise InputError("the database has both `password_file` and `password_env`. Remove one")
    path = folder / os.path.expanduser(database.password_file)
    try:
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the database's `password_file`, {path}: {cause}") from None
    password = decode_text(raw, str(path)).rstrip("\r\n")
    if not password or "\n" in password:
        raise InputError(f"{path} must hold the database's password on one line, and nothing else")
    return password
