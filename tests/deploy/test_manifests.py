"""The files in deploy/: through their validators, and their command lines run."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml

from peerd.network.transport.ports import reserve_ports
from peerd.node.config import load_config
from tests.support import problems
from tests.support.processes import wait_until
from tests.support.wheel import ROOT, SOURCES, environment

DEPLOY = ROOT / "deploy"
UNIT = (DEPLOY / "peerd@.service").read_text()
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def setting(text, name):
    return re.findall(rf"^{name}[= ](.*)", text, re.MULTILINE)[-1]


def documented_init(hosts):
    lines = (ROOT / "docs/deploy.md").read_text().splitlines()
    (line,) = (line for line in lines if line.startswith("peerd init") and hosts in line)
    return shlex.split(line)[1:]


def write_shards(folder, ids):
    """Return the coefficients that a fit of them must have."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 3))
    y = X[:, 0] + rng.normal(size=90) > 0
    for peer, rows in zip(ids, np.split(np.c_[X, y], len(ids)), strict=True):
        path = folder / f"shard-{peer}.csv"
        np.savetxt(path, rows, "%.17g", ",", header="a,b,c,target", comments="")
    return problems.pooled_fit(X, y)[0]


def assert_fitted(processes, out, coef):
    for peer, process in processes.items():
        process.finish()
        model = np.load(out / f"peer-{peer}" / "model.npz")
        assert problems.relative_error(model["coef"], coef) < 1e-3


def mount(root, source, target):
    assert source.exists()
    link = root / target.lstrip("/")
    link.parent.mkdir(parents=True, exist_ok=True)
    link.symlink_to(source)


def rooted(root, arguments):
    """Move every absolute path under `root`, which stands for a container's file system."""
    return [re.sub(r"(^|=)/", rf"\1{root}/", argument) for argument in arguments]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
@pytest.mark.parametrize("name", ["peerd@.service", "serve/peerd-serve@.service"])
def test_the_unit_is_valid_and_hardened(tmp_path, wheel, name):
    unit, text = tmp_path / "peerd@1.service", (DEPLOY / name).read_text()
    unit.write_text(text.replace("/opt/peerd", str(wheel)))  # the program has to exist

    def analyze(*arguments):
        done = subprocess.run(["systemd-analyze", *arguments, unit], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    assert "peerd" not in analyze("verify")  # an unknown setting is only a warning
    analyze("security", "--offline=true", "--threshold=20")


def test_the_units_command_line(site, wheel):
    fit, state = site.folder / "etc/peerd", site.folder / "state"
    hosts = ",".join(f"127.0.0.1:{port}" for port in site.enter_context(reserve_ports(3)))
    flags = ["--hosts", hosts, "--data", "shard-{id}.csv", "--target", "target"]
    site.peerd("init", fit, *flags).finish()
    coef, processes = write_shards(fit, (1, 2, 3)), {}
    for peer in (1, 2, 3):
        unit = UNIT.replace("%i", str(peer)).replace("/etc/peerd", str(fit))
        name, source = setting(unit, "LoadCredential").split(":")
        (credentials := site.folder / f"credentials-{peer}").mkdir()
        shutil.move(source, credentials / name)
        line = setting(unit, "ExecStart").replace("$PEERD_OPTIONS", "")
        for word, path in {"%d": credentials, "%S": state, "/opt/peerd": wheel}.items():
            line = line.replace(word, str(path))
        processes[peer] = site.spawn(shlex.split(line), env=environment())
    assert_fitted(processes, state / setting(UNIT, "StateDirectory"), coef)


def test_the_image_gets_what_a_wheel_needs_and_is_not_root():
    copies = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE)
    assert copies[-1] == "deploy/supervise.sh"
    assert " ".join(copies[:-1]).split() == list(SOURCES)
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert allowed == " ".join(copies).split()
    assert int(setting(DOCKERFILE, "USER").partition(":")[0]) > 0


def test_the_schemas_accept_the_manifests(site):
    compose = ["check_jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.yaml"]
    compose += ["relay.compose.yaml", "serve/compose.yaml"]
    kubernetes = ["kubernetes_validate", "--strict", "kubernetes.yaml", "relay.kubernetes.yaml"]
    kubernetes += ["serve/site.kubernetes.yaml", "serve/relay.kubernetes.yaml"]
    validators = [site.spawn([sys.executable, "-m", *c], cwd=DEPLOY) for c in (compose, kubernetes)]
    assert "ok" in validators[0].finish()
    assert validators[1].finish().count("passed for") == 7


def test_the_compose_services(site, namespaces, wheel):
    fit = site.folder / "fit"
    text = (DEPLOY / "compose.yaml").read_text().replace("${PEERD_DIR:?}", str(fit))
    compose = yaml.safe_load(text)
    hosts = namespaces.lan([f"10.0.0.{peer}/24" for peer in (1, 2, 3)])
    site.peerd(*documented_init("peer-1:")).finish()
    (fit / "out").mkdir()
    coef, processes = write_shards(fit, (1, 2, 3)), {}
    env = environment(wheel)
    env["PATH"] += f":{DEPLOY}"
    for peer, (name, service) in enumerate(compose["services"].items(), 1):
        root, host = site.folder / name, hosts[peer - 1]
        namespaces.name(name, f"10.0.0.{peer}")
        for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
            mount(root, fit / source, target)
        for secret in service["secrets"]:
            mount(root, fit / compose["secrets"][secret]["file"], f"/run/secrets/{secret}")
        command = [*service["entrypoint"], *rooted(root, shlex.split(service["command"]))]
        processes[peer] = process = site.spawn(host.command(*command), env=env)
        site.callback(process.wait)
        site.callback(process.terminate)  # killing the script would orphan its peer
        if peer == 1:
            process.wait_for("listening")
            _, *check = service["healthcheck"]["test"]
            assert "phase" in site.spawn(host.command(*check), env=env).finish()
    assert_fitted(processes, fit / "out", coef)


def test_the_kubernetes_pods(site, namespaces, wheel):
    service, job = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    template, indexes = job["spec"]["template"], range(job["spec"]["completions"])
    (container,) = template["spec"]["containers"]
    assert service["spec"]["selector"] == template["metadata"]["labels"]
    assert service["metadata"]["name"] == template["spec"]["subdomain"]
    assert job["spec"]["parallelism"] == len(indexes)

    hosts = namespaces.lan([f"10.0.0.{index + 1}/24" for index in indexes])
    namespaces.cable("six", hosts[0], "fd00::1/64", hosts[1], "fd00::2/64")
    site.peerd(*documented_init("peerd-0.")).finish()
    fit, work = site.folder / "fit", site.folder / "work"
    (work / "out").mkdir(parents=True)
    coef, processes, env = write_shards(work, indexes), {}, environment(wheel)
    for index, host in enumerate(hosts):
        pod = json.loads(json.dumps(container).replace("$(PEER_ID)", str(index)))
        root = site.folder / f"{job['metadata']['name']}-{index}"
        namespaces.name(f"{root.name}.{service['metadata']['name']}", f"10.0.0.{index + 1}")
        (config := site.folder / f"config-{index}").mkdir()
        text = (fit / "peers.toml").read_text()
        (config / "peers.toml").write_text(text.replace('data = "/', f'data = "{root}/'))
        volumes = {"config": config, "keys": fit / "keys", "work": work}
        for entry in pod["volumeMounts"]:
            part = entry.get("subPathExpr") or entry.get("subPath", "")
            mount(root, volumes[entry["name"]] / part, entry["mountPath"])
        command = [*json.loads(setting(DOCKERFILE, "ENTRYPOINT")), *rooted(root, pod["args"])]
        processes[index] = site.spawn(host.command(*command), env=env)
        if index == 0:  # the kubelet asks from outside the pod
            processes[0].wait_for("listening")
            probe = pod["livenessProbe"]["httpGet"]
            (port,) = (p["containerPort"] for p in pod["ports"] if p["name"] == probe["port"])
            for address in ("10.0.0.1", "fd00::1"):
                ask = (
                    f"import http.client as h; c = h.HTTPConnection({address!r}, {port}); "
                    f"c.request('GET', {probe['path']!r}); print(c.getresponse().status)"
                )
                assert site.spawn(hosts[1].command(sys.executable, "-c", ask)).finish() == "200\n"
    assert_fitted(processes, work / "out", coef)


@pytest.mark.parametrize("manager", ["compose", "kubernetes"])
def test_a_relay(site, namespaces, wheel, manager):
    fit, root = site.folder / "fit", site.folder / "root"
    site.peerd(*documented_init("hub:")).finish()
    (fit / "out").mkdir()
    text = (DEPLOY / f"relay.{manager}.yaml").read_text().replace("${PEERD_DIR:?}", str(fit))
    if manager == "compose":
        compose = yaml.safe_load(text)
        service = compose["services"]["relay"]
        mounts = [volume.split(":")[:2] for volume in service["volumes"]]
        mounts += [(compose["secrets"][s]["file"], f"/run/secrets/{s}") for s in service["secrets"]]
        arguments, ports = shlex.split(service["command"]), service["ports"][0].split(":")[:1]
    else:
        service, job = yaml.safe_load_all(text)
        assert service["spec"]["selector"] == job["spec"]["template"]["metadata"]["labels"]
        (pod,) = job["spec"]["template"]["spec"]["containers"]
        volumes = {"config": fit, "key": fit / "keys", "out": fit / "out"}
        mounts = [(volumes[entry["name"]], entry["mountPath"]) for entry in pod["volumeMounts"]]
        arguments, ports = pod["args"], [entry["port"] for entry in service["spec"]["ports"]]
    for source, target in mounts:
        mount(root, fit / source, target)
    hub, others = namespaces.lan(["10.0.0.1/24", "10.0.0.2/24"])
    namespaces.name("hub", "10.0.0.1")
    hub.accept_only(*ports)
    commands = {1: hub.command("peerd", *rooted(root, arguments))}
    for peer in (2, 3, 4):
        flags = ["--peers", fit / "peers.toml", "--out", fit / "out"]
        commands[peer] = others.command("peerd", "--id", peer, *flags)
    coef, env = write_shards(fit, (2, 3, 4)), environment(wheel)
    assert_fitted({p: site.spawn(c, env=env) for p, c in commands.items()}, fit / "out", coef)


def test_the_documented_timeout_outlasts_the_jobs_longest_back_off(site):
    site.peerd(*documented_init("peerd-0.")).finish()
    site.spawn(
        ["sh", "-c", f"sed {setting((ROOT / 'docs/deploy.md').read_text(), 'sed')}"]
    ).finish()
    timeout = load_config(site.folder / "fit" / "peers.toml").network.timeout
    assert timeout > 600  # MaxJobPodFailureBackOff in Kubernetes' Job controller
    assert f"`timeout = {timeout:g}`" in (DEPLOY / "kubernetes.yaml").read_text()


@pytest.mark.parametrize("code", [0, 1, 2, 3, 4, 129, 130, 137, 143])
def test_all_three_managers_restart_after_the_same_exit_codes(site, code):
    runs = 2 if code == 3 or code > 128 else 1
    _, job = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    rule = job["spec"]["podFailurePolicy"]["rules"][0]
    assert (rule["action"], rule["onExitCodes"]["operator"]) == ("FailJob", "In")
    assert (code in (0, *rule["onExitCodes"]["values"])) == (runs == 1)

    def lists(name):
        return str(code) in setting(UNIT, name).split()

    assert setting(UNIT, "Restart") == "on-failure"
    is_final = code == 0 or lists("SuccessExitStatus") or lists("RestartPreventExitStatus")
    assert (is_final and not lists("RestartForceExitStatus")) == (runs == 1)

    script = f"echo ran; test -e again && exit 0; touch again; exit {code}"
    env = environment(PEERD_RESTART_SECONDS=0)
    process = site.spawn([DEPLOY / "supervise.sh", "sh", "-c", script], env=env)
    assert process.finish(code if runs == 1 else 0).count("ran\n") == runs


def test_a_stopped_supervisor_waits_for_the_checkpoint(site, wheel):
    problems.write_quadratics(site.folder, problems.quadratics(1))
    site.configure(1, problems.GATED)
    (site.folder / "hold").write_text("2")
    command = [DEPLOY / "supervise.sh", "peerd", "--id", 1, "--peers", "peers.toml", "--out", "out"]
    process = site.spawn(command, env=environment(wheel))
    site.callback(process.wait)
    site.callback(process.terminate)
    wait_until(site.rounds, "a round")
    process.terminate()
    assert "starting again" not in process.finish(143)
    assert site.result()["status"] == "interrupted"
