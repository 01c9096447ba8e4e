"""What a running peer shows: to `peerd status`, in its log, and on a terminal."""

import json
import os
import pty
import select
import subprocess

from peerd.cli.main import main
from peerd.network.transport.ports import reserve_ports
from tests.support import problems
from tests.support.processes import PEERD, wait_until


def test_status_and_log_say_whom_a_peer_waits_for(site, capsys):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    site.configure(2, problems.GATED)
    (site.folder / "hold-2").write_text("3")
    (port,) = site.enter_context(reserve_ports(1))
    second = f"peer 2 at 127.0.0.1:{site.ports[2]}"

    def status(*flags):
        assert main(["status", str(port), *flags]) == 0
        return capsys.readouterr().out

    first = site.start(1, "--http", port)
    first.wait_for(f"waiting for {second}")
    assert json.loads(status("--json"))["missing"] == [second]
    other = site.start(2, "--log-format", "json")
    site.wait_for_round(3)
    wait_until(lambda: json.loads(status("--json"))["awaiting"] == [second])
    shown = {line[:14].strip(): line[14:] for line in status().splitlines()}
    assert (shown["phase"], shown["waiting for"]) == ("solve", second)
    assert int(shown["round"]) >= 3
    assert shown["gradient norm"] == f"{site.rounds()[-1]['gradient_norm']:.3g}"
    assert "cheap" in shown["bytes sent"]

    other.wait_for('"progress"')
    (site.folder / "hold-2").unlink()
    assert "\x1b" not in first.finish()
    assert {json.loads(line)["peer"] for line in other.finish().splitlines()} == {2}
    assert main(["status", f"http://127.0.0.1:{port}/"]) == 3
    assert "no peer answers" in capsys.readouterr().err


def test_a_terminal_gets_a_live_line_and_its_cursor_back(site):
    problems.write_quadratics(site.folder, problems.quadratics(1))
    site.configure(1, problems.GATED)
    (site.folder / "hold").write_text("3")
    ours, theirs = pty.openpty()
    for descriptor in (ours, theirs):
        site.callback(os.close, descriptor)
    command = [*PEERD, "--id", "1", "--peers", "peers.toml"]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    process = subprocess.Popen(command, cwd=site.folder, stderr=theirs, env=env)
    site.callback(process.wait)
    site.callback(process.kill)
    screen = bytearray()

    def shown(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 2**16))
        return screen.count(text)

    wait_until(lambda: shown(b"peer 1: round 3") >= 2 and shown(b"\x1b[2K"), "a redrawn line")
    (site.folder / "hold").unlink()
    wait_until(lambda: shown(b"the model is"), "the last line")
    assert process.wait() == 0
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l")
