"""The commands of docs/standing.md, on hosts of their own, with R's colon."""

import os
import re
import shlex

import numpy as np
import pandas as pd

from peerd.cli.main import main
from peerd.cli.template import toml_table
from tests.network.transport.test_firewalls import PASSWORD, listeners, start_proxy
from tests.support import r
from tests.support.namespaces import Namespaces
from tests.support.processes import PEERD
from tests.support.wheel import ROOT

PAGE = (ROOT / "docs/standing.md").read_text()
TERMS = ["sex", "obstruct + adhere", "rx", "rx + node4", "sex * node4", "log(nodes + 1) + surg"]
GLM = "glm({}, {}, d, control = glm.control(1e-14, 100))"
# By peerd's name: the target, and R's call.
MODELS = {
    "logistic": ("status", GLM.format("{}", "binomial")),
    "linear": ("age", "lm({}, d)"),
    "poisson": ("extent", GLM.format("{}", "poisson")),
    "gamma": ("time", GLM.format("{}", "Gamma('log')")),
    "cox": ("Surv(time, status)", "coxph(update({}, ~ . + strata(centre)), d, eps = 1e-11)"),
}


def documented(start):
    (line,) = (line for line in PAGE.splitlines() if line.startswith(f"peerd {start}"))
    return shlex.split(line)[1:]


def test_thirty_fits_with_no_action_at_any_site(site, monkeypatch):
    rows = r.dataset("colon").query("etype == 2").assign(centre=lambda d: d.id % 4 + 2)
    fits = {
        f"{model}-{at}": (model, f"{target} ~ {terms}")
        for model, (target, _) in MODELS.items()
        for at, terms in enumerate(TERMS)
    }
    script = "d$rx <- factor(d$rx, c('Obs', 'Lev', 'Lev+5FU'))\n" + "".join(
        f"m <- {MODELS[model][1].format(formula)}; say('{name}', coef(m), sqrt(diag(vcov(m))))\n"
        for name, (model, formula) in fits.items()
    )
    right = r.numbers(script, rows)

    namespaces = site.enter_context(Namespaces(site.folder))
    hub, *gateways = namespaces.lan([f"10.0.0.{i}/24" for i in range(1, 7)])
    hub.accept_only(7100)
    namespaces.name("hub", "10.0.0.1")
    hosts = {1: hub} | {
        peer: namespaces.behind(gateway, "192.168.0", masquerade=peer != 5)
        for peer, gateway in enumerate(gateways, 2)
    }
    proxy = ["--proxy", start_proxy(site, gateways[3], "http", "192.168.0.1")]

    numbers = "sex age obstruct adhere nodes status extent surg node4 time".split()  # noqa: SIM905
    codebook = "".join(f"[columns.{name}]\n" for name in numbers)
    codebook += toml_table("[columns.rx]", {"levels": ["Obs", "Lev", "Lev+5FU"]})
    (site.folder / "codebook.toml").write_text(codebook)
    monkeypatch.chdir(site.folder)
    assert main(documented("init")) == 0
    for peer in hosts:  # each machine gets peers.toml, its own key and its own rows
        (home := site.folder / str(peer) / "keys").mkdir(parents=True)
        (site.folder / f"study/keys/peer-{peer}.key").rename(home / f"peer-{peer}.key")
        (home.parent / "peers.toml").write_text((site.folder / "study/peers.toml").read_text())
        if len(own := rows[rows.centre == peer]):
            own.to_csv(home.parent / "export.csv", index=False)
            (home.parent / "site.toml").write_text('data = "export.csv"\n')

    def on(peer, arguments):
        arguments[arguments.index("--id") + 1] = peer
        command = hosts[peer].command(*PEERD, *arguments, *proxy * (peer == 5))
        env = os.environ | {"PEERD_PROXY_PASSWORD": PASSWORD}
        return site.spawn(command, cwd=site.folder / str(peer), env=env)

    monkeypatch.chdir(site.folder / "2")
    assert main(documented("check")) == 0
    peers = [on(1, documented("serve --id 1"))]
    peers += [on(peer, documented("serve --id 2")) for peer in (2, 3, 4, 5)]
    plan = re.search(r'```toml\n(where = "age >= 18"\n.*?\n)\n', PAGE, re.DOTALL)[1]
    for name, (model, formula) in fits.items():
        plan += toml_table("[[analysis]]", {"name": name, "model": model, "formula": formula})
    (site.folder / "6/plan.toml").write_text(plan)
    on(6, documented("ask")).finish()

    assert len(right) == 30
    for name, expected in right.items():
        table = pd.read_csv(site.folder / "6/peerd-out" / name / "table.csv").dropna(
            subset="estimate"
        )
        found = np.r_[table.estimate, table.std_error]
        np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=name)
    assert not any(listeners(site, hosts[peer]) for peer in (2, 3, 4, 5))
    assert all(p.poll() is None and "Traceback" not in p.log for p in peers), [p.log for p in peers]
