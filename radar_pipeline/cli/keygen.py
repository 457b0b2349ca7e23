"""`radar-pipeline keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import say
from radar_pipeline.core.text import one_line


def keygen(name: Annotated[Path, typer.Argument(help="Writes NAME.key and NAME.key_secret.")]) -> None:
    """Make a CURVE key pair for a daemon, a solver or a client."""
    from radar_pipeline.transport.security import write_keys

    public, secret = write_keys(name)
    say(f"Wrote {one_line(secret)}: keep it with its owner, as security.secret_key.")
    uses = "a client's goes in the daemon's security.allowed_keys; a daemon's is security.server_key"
    say(f"Wrote {one_line(public)}: {uses}.")
