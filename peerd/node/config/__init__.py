"""peers.toml and a site's policy in, each wing's validated settings out."""

from peerd.node.config.sections import Config, NetworkConfig, PeerConfig
from peerd.node.config.toml_files import (
    load_codebook,
    load_config,
    load_policy,
    parse_config,
    parse_policy,
    read_toml,
    with_policy,
)

__all__ = ["Config", "NetworkConfig", "PeerConfig"]
__all__ += ["load_codebook", "load_config", "load_policy", "parse_config"]
__all__ += ["parse_policy", "read_toml", "with_policy"]
