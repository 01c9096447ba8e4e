"""The analyses by name. Each is one coroutine, the same at every peer."""

from peerd.study.fit import fit

ANALYSES = {"fit": fit}
ONE_OFF = "fit"  # what a run of peers.toml's [problem] does
