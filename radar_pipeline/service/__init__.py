"""The daemon, and what it needs to live under a service manager."""
