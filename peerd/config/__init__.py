"""peers.toml in, validated values out."""

from peerd.config.loading import load_config, parse_config
from peerd.config.schema import Config, NetworkConfig, PeerConfig
from peerd.models.problem import ProblemConfig, SolverConfig
from peerd.network.address import Address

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
