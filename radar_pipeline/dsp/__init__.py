"""The signal processing. It knows nothing of files, sockets or clocks."""
