"""Running peers as child processes, and leaving none behind."""

import asyncio
import contextlib
import json
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from peerd.cli.signals import on_stop_signal
from peerd.core.errors import InputError

_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS")
# After a failure the peers tell each other and leave by themselves, unless one was killed.
_GRACE_S, _KILL_S = 6.0, 5.0

OnEvent = Callable[[int, dict[str, Any]], None]


def child_environment(peers: int) -> dict[str, str]:
    """Share the cores: more BLAS threads than cores spin against each other."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = str(max(1, (cores or 1) // peers))
    names = [f"{name}_NUM_THREADS" for name in _THREAD_VARIABLES] + ["VECLIB_MAXIMUM_THREADS"]
    return dict.fromkeys(names, threads) | dict(os.environ)


async def launch(
    arguments: Mapping[int, list[str]], on_event: OnEvent, *, split: bool = False
) -> int:
    """Run a peer for each list of arguments; return the first exit code that is not 0.

    With `split`, the first gets a pipe to each of the others, for their parts of one file.
    """
    loop, environment = asyncio.get_running_loop(), child_environment(len(arguments))
    children: list[asyncio.subprocess.Process] = []
    codes: list[int] = []
    on_event = _harmless(on_event)

    def send_all(number: int) -> None:
        for child in children:
            with contextlib.suppress(ProcessLookupError):
                if child.returncode is None:
                    os.kill(child.pid, number)

    def stop(code: int, after_s: float, number: int = signal.SIGTERM) -> None:
        codes.append(code)
        loop.call_later(after_s, send_all, number)
        loop.call_later(after_s + _KILL_S, send_all, signal.SIGKILL)

    async def follow(peer: int, child: asyncio.subprocess.Process) -> None:
        assert child.stderr is not None
        while not child.stderr.at_eof():
            with contextlib.suppress(ValueError):  # a line beyond the limit is dropped
                if line := await child.stderr.readline():
                    on_event(peer, _parse(line))
        if (code := await child.wait()) < 0 or code > 128:
            if not codes:
                on_event(
                    peer, {"level": "error", "event": f"was ended by signal {abs(code) % 128}"}
                )
            stop(3, _GRACE_S if codes else 0.0)
        elif code:
            stop(code, _GRACE_S)

    on_stop_signal(lambda number: stop(128 + number, 0.0, number))
    followers = []
    ends: dict[int, list[int]] = {peer: [] for peer in arguments}
    first, *others = arguments
    try:
        for peer in others if split else ():
            for owner, end in zip((peer, first), os.pipe(), strict=True):
                ends[owner].append(end)
        for peer, own in arguments.items():
            if codes:
                break
            own = [*own, "--split", *map(str, ends[peer])] if split else own
            child = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "peerd", "--launched", "--log-format=json", *own),
                stdin=asyncio.subprocess.PIPE,  # a peer stops when this closes
                stderr=asyncio.subprocess.PIPE,
                pass_fds=ends[peer],
                env=environment,
                start_new_session=True,
                limit=2**26,
            )
            children.append(child)
            _close(ends.pop(peer))
            followers.append(asyncio.create_task(follow(peer, child)))
        await asyncio.gather(*followers)
    except OSError as error:
        stop(InputError.exit_code, 0.0)
        await asyncio.gather(*followers)
        raise InputError(f"cannot start peer {peer}: {error.strerror or error}") from error
    finally:
        send_all(signal.SIGTERM)
        _close(end for own in ends.values() for end in own)
    return codes[0] if codes else 0


def _close(descriptors: Iterable[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)


def _harmless(on_event: OnEvent) -> OnEvent:
    """A fault in showing an event is reported once. The peers' pipes must still be read."""
    has_failed = False

    def show(peer: int, event: dict[str, Any]) -> None:
        nonlocal has_failed
        try:
            on_event(peer, event)
        except Exception:
            if not has_failed:
                has_failed = True
                print("peerd: warning: cannot show progress; the run goes on", file=sys.stderr)
                traceback.print_exc()

    return show


def _parse(line: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(event := json.loads(line), dict) and {"event", "level"} <= event.keys():
            return event
    return {"level": "output", "event": line.decode(errors="replace").rstrip()}
