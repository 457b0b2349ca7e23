"""The wire format and the ZeroMQ sockets. Nothing here loads numba."""
