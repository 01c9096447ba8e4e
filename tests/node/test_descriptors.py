"""A low limit on open files is raised, or named at once."""

import errno
import re
import resource
import sys
from pathlib import Path

import pytest

from peerd.core.errors import InputError
from peerd.core.files import writing
from peerd.node.descriptors import allow_many_files
from tests.support import problems
from tests.support.processes import PEERD

SWARM = """
import sys, peerd
shards = [([[1.0], [2.0 + i]], [1.0, 3.0]) for i in range(int(sys.argv[1]))]
try:
    print(peerd.run_swarm(shards, model="ridge", out="out", timeout=30).status)
except peerd.InputError as error:
    print(error)
"""


def limited(site, limit, *command):
    return site.spawn(["sh", "-c", f'ulimit {limit} && exec "$@"', "sh", *command])


def needed(message, limit):
    assert f"the limit is {limit}" in message and "ulimit -n" in message
    return int(re.search(r"needs at least (\d+) open files", message)[1])


@pytest.mark.parametrize(("shards", "limit"), [(12, 1024), (6, 256), (3, 6)])
def test_the_soft_limit_is_raised(site, shards, limit):
    swarm = limited(site, f"-Sn {limit}", sys.executable, "-c", SWARM, shards)
    assert swarm.finish() == "converged\n"


def test_the_number_that_a_swarm_names_is_enough(site):
    command = (sys.executable, "-c", SWARM, 6)
    count = needed(limited(site, "-n 16", *command).finish(), 16)
    assert not (site.folder / "out").exists()
    assert limited(site, f"-n {count}", *command).finish() == "converged\n"


def test_the_number_that_a_peer_names_is_enough(site):
    problems.write_quadratics(site.folder, problems.quadratics(3))
    site.configure(3, problems.QUADRATIC)
    command = (*PEERD, "--id", 3, "--peers", "peers.toml")
    count = needed(limited(site, "-n 20", *command).finish(2), 20)
    for process in (site.start(1), site.start(2), limited(site, f"-n {count}", *command)):
        process.finish()


def test_the_launcher_names_its_limit(site):
    assert needed(limited(site, "-n 40", *PEERD, "swarm", "-n", 20).finish(2), 40) > 80


def test_a_ceiling_below_the_hard_limit(monkeypatch):
    limits = [(256, resource.RLIM_INFINITY)]

    def set_limit(_, pair):
        if pair[0] > 5000:
            raise ValueError("not allowed to raise maximum limit")
        limits.append(pair)

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", set_limit)
    allow_many_files()
    assert 2500 <= limits[-1][0] <= 5000


@pytest.mark.parametrize(
    ("number", "advice"),
    [
        (errno.EMFILE, "ulimit -n"),
        (errno.ENFILE, "this machine"),
        (errno.ENOSPC, "Free some space"),
        (errno.EACCES, "Choose another folder"),
    ],
)
def test_the_advice_fits_the_refusal(number, advice):
    with pytest.raises(InputError, match=advice) as refusal, writing(Path("out")):
        raise OSError(number, "no")
    assert ("space" in str(refusal.value)) == (number == errno.ENOSPC)
