"""The links on ZeroMQ: sockets, keys and proxies."""
