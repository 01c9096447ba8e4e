"""peers.toml in, validated values out."""

from peerd.models.problem import ProblemConfig, SolverConfig
from peerd.network.address import Address
from peerd.node.config.sections import Config, NetworkConfig, PeerConfig
from peerd.node.config.toml_files import load_config, parse_config

__all__ = [
    "Address",
    "Config",
    "NetworkConfig",
    "PeerConfig",
    "ProblemConfig",
    "SolverConfig",
    "load_config",
    "parse_config",
]
