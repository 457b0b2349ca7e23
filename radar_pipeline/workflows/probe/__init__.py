"""Shows what lies in a capture or arrives on a socket."""
