"""The files in deploy/serve/, whose command lines make one study. The data is made up."""

import json
import shlex
import signal

import numpy as np
import pandas as pd
import yaml

from peerd.cli.main import main
from tests.deploy.test_manifests import DEPLOY, mount, rooted, setting
from tests.support.processes import wait_until
from tests.support.wheel import environment

UNIT = (DEPLOY / "serve/peerd-serve@.service").read_text()
ASK = """import peerd
with peerd.connect("fit/peers.toml", 6) as study:
    print(study.fit("y ~ x", model="linear").table["estimate"].tolist())
"""


def of_unit(fit, peer):
    unit = UNIT.replace("%i", str(peer))
    name, key = setting(unit, "LoadCredential").split(":")
    line = setting(unit, "ExecStart").replace("$PEERD_OPTIONS", "--policy /data/site.toml")
    program, *arguments = shlex.split(line.replace("%d", "/run").replace("%S", "/var/lib"))
    assert (program, setting(UNIT, "Restart")) == ("/opt/peerd/bin/peerd", "always")
    assert setting(UNIT, "User") == "peerd" and "kill -HUP" in setting(UNIT, "ExecReload")
    return arguments, {
        "/etc/peerd/peers.toml": fit / "peers.toml",
        f"/run/{name}": key.replace("/etc/peerd", str(fit)),
        "/data": fit / "site",
        f"/var/lib/{setting(UNIT, 'StateDirectory')}": fit / "out",
    }


def of_compose(fit, peer, role):
    text = (DEPLOY / "serve/compose.yaml").read_text().replace("${PEERD_ID:?}", str(peer))
    compose = yaml.safe_load(text.replace("${PEERD_DIR:?}", str(fit)))
    service = compose["services"][role]
    assert service["restart"] == "always"
    mounts = dict(reversed(volume.split(":")[:2]) for volume in service["volumes"])
    mounts |= {f"/run/secrets/{s}": compose["secrets"][s]["file"] for s in service["secrets"]}
    return shlex.split(service["command"]), mounts


def of_kubernetes(fit, peer, role):
    *_, owner = yaml.safe_load_all((DEPLOY / f"serve/{role}.kubernetes.yaml").read_text())
    spec, pod = owner["spec"], owner["spec"]["template"]["spec"]
    assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
    assert spec["replicas"] == 1 and pod["securityContext"]["runAsNonRoot"]
    volumes = {"config": fit, "key": fit / "keys", "data": fit / "site"}
    volumes = {volume["name"]: volumes[volume["name"]] for volume in pod["volumes"]}
    volumes |= {c["metadata"]["name"]: fit / "out" for c in spec.get("volumeClaimTemplates", ())}
    (container,) = pod["containers"]
    arguments = [word.replace("peer-2", f"peer-{peer}") for word in container["args"]]
    arguments = [word.replace("--id=2", f"--id={peer}") for word in arguments]
    return arguments, {m["mountPath"]: volumes[m["name"]] for m in container["volumeMounts"]}


def test_every_manager_in_one_study(site, namespaces, wheel):
    fit, env = site.folder / "fit", environment(wheel)
    (codebook := site.folder / "codebook.toml").write_text("[columns.x]\n[columns.y]\n")
    flags = ["--relay", "--outbound", "3", "--analysts", "1", "--codebook", str(codebook)]
    assert main(["init", str(fit), "--hosts", "10.0.0.1:7100,10.0.0.2:7100", *flags]) == 0
    for name in ("site", "out"):
        (fit / name).mkdir()
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["x", "y"])
    rows.to_csv(fit / "site/export.csv", index=False)
    (fit / "site/site.toml").write_text('data = "export.csv"\n')
    plans = {
        1: of_kubernetes(fit, 1, "relay"),
        2: of_compose(fit, 2, "relay"),
        3: of_kubernetes(fit, 3, "site"),
        4: of_compose(fit, 4, "site"),
        5: of_unit(fit, 5),
    }
    hosts, peers = namespaces.lan([f"10.0.0.{peer}/24" for peer in plans]), {}
    for host, (peer, (arguments, mounts)) in zip(hosts, plans.items(), strict=True):
        root = site.folder / f"root-{peer}"
        for target, source in mounts.items():
            mount(root, fit / source, target)
        start = [DEPLOY / "supervise.sh"] * (peer == 5) + ["peerd"]
        peers[peer] = site.spawn(host.command(*start, *rooted(root, arguments)), env=env)
        site.callback(peers[peer].wait)
        site.callback(peers[peer].terminate)  # killing the script would orphan its peer

    output = site.spawn(hosts[-1].command("python", "-c", ASK), env=env).finish()
    right = np.polyfit(rows.x, rows.y, 1)[::-1]
    np.testing.assert_allclose(json.loads(output.splitlines()[-1]), right, rtol=1e-6)
    assert {path.parent.name for path in fit.glob("out/*/state.sqlite")} == {
        f"peer-{peer}" for peer in (3, 4, 5)
    }
    peers[5].send_signal(signal.SIGHUP)
    wait_until(lambda: peers[5].log.count("serving 40 rows") == 2, "the reload")
    for process in peers.values():
        process.terminate()
        assert "starting again" not in process.finish(143)


def test_the_supervisor_starts_a_server_again_after_any_exit(site):
    (site.folder / "serve").write_text(
        "echo >> runs; n=$(wc -l < runs); [ $n -gt 5 ] || exit $((n - 1)); echo up; exec sleep 200"
    )
    env = environment(PEERD_RESTART_SECONDS=0)
    process = site.spawn([DEPLOY / "supervise.sh", "sh", "serve"], env=env)
    site.callback(process.wait)
    site.callback(process.terminate)
    process.wait_for("up\n")
    process.terminate()
    lines = [line for line in process.finish(143).splitlines() if "again" in line]
    assert lines == [f"exit code {code}; starting again" for code in range(5)]
