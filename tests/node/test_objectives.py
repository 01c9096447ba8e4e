"""A user's objective that fails at one peer."""

import pytest

SOURCE = """
import numpy as np

class Faulty:
    dimension = 3

    def __init__(self, peer, path, options):
        self.fault, self.calls = options["fault"] if peer == 3 else None, 0
        if self.fault == "factory":
            raise KeyError("no such site")

    def value_and_gradient(self, x):
        self.calls += 1
        value, gradient = np.cosh(x - 1).sum(), np.sinh(x - 1)
        fault = self.fault if self.calls > 3 else None
        if fault == "exception":
            raise RuntimeError("the sensor is gone")
        return {
            "shape": (value, gradient[:2]),
            "nan": (value, gradient * np.nan),
            "infinity": (np.inf, gradient),
        }.get(fault, (value, gradient))
"""


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        ("factory", 2, "peer 3's faulty:Faulty raised KeyError"),
        ("exception", 4, "peer 3's objective raised RuntimeError: the sensor is gone"),
        ("shape", 4, "peer 3's objective returned a value of shape () and a gradient of shape (2"),
        ("nan", 4, "peer 3's gradient has NaN or infinity"),
        ("infinity", 4, "peer 3's loss has NaN or infinity"),
    ],
)
def test_every_peer_stops_and_names_it(site, fault, code, message):
    (site.folder / "faulty.py").write_text(SOURCE)
    problem = {"model": "faulty:Faulty", "options": {"fault": fault}}
    site.configure(3, problem, network={"topology": "line"})
    for peer, process in site.start_all().items():
        assert message in process.finish(code, traceback=peer == 3 and "raised" in message)
        assert site.result(peer)["status"] == "failed"
        assert not site.path(peer, "model.npz").exists()
