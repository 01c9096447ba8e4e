"""The links between neighbours: their interface, the wire format, ZeroMQ and keys."""
