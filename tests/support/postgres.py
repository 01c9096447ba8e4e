"""A real PostgreSQL on loopback, which asks for a password."""

import contextlib
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from peerd.network.transport.ports import reserve_ports

PASSWORD = "s3c@r:e/t%41 #?"


@dataclass(frozen=True)
class Postgres:
    """Its one user may do anything, so that only peerd can keep a query from writing."""

    port: int
    user: str = "reader"
    password: str = PASSWORD

    @property
    def url(self):
        return f"postgresql://{self.user}@127.0.0.1:{self.port}/postgres"

    def execute(self, statement, parameters=None):
        """Run and commit, and return the rows if there are any."""
        import psycopg

        with psycopg.connect(self.url, password=self.password, autocommit=True) as connection:
            cursor = connection.execute(statement, parameters)
            return cursor.fetchall() if cursor.description else None


def _programs():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        pytest.skip("needs PostgreSQL's server: apt-get install postgresql")
    return Path(found[-1]).resolve().parent


@contextlib.contextmanager
def running_postgres():
    """Yield a `Postgres`, or skip the test if none is installed."""
    programs = _programs()
    # Not in pytest's folder, which no other user may enter.
    with tempfile.TemporaryDirectory() as folder, reserve_ports(1) as (port,):
        options = {"cwd": folder, "env": {"LC_ALL": "C"}, "text": True}
        if os.geteuid() == 0:  # which the server refuses to be
            user = pwd.getpwnam("nobody")
            os.chown(folder, user.pw_uid, user.pw_gid)
            options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        server = Postgres(port)
        secret = Path(folder, "password")
        secret.write_text(server.password)
        secret.chmod(0o644)
        setup = ["-U", server.user, "--pwfile=password", "--auth=scram-sha-256", "-E", "UTF8"]
        made = subprocess.run(
            [programs / "initdb", "-D", "data", "--no-sync", *setup], capture_output=True, **options
        )
        assert made.returncode == 0, made.stderr
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": port,
            "unix_socket_directories": "",
            "fsync": "off",
            "log_min_messages": "log",  # little enough to leave the pipe unread
        }
        command = [programs / "postgres", "-D", "data"]
        command += [f"--{key}={value}" for key, value in settings.items()]
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as process:
            try:
                _await_ready(process)
                yield server
            finally:
                process.send_signal(signal.SIGINT)  # which does not wait for clients to leave


def _await_ready(process):
    log = ""
    while "ready to accept connections" not in log:
        line = process.stderr.readline()
        assert line, f"PostgreSQL ended:\n{log}"
        log += line
