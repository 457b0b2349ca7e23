"""`radar-pipeline simulate`."""

import contextlib
import itertools
import shutil
from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.command import ConfigOption, SetOption, say, settings_from
from radar_pipeline.errors import InputError


def simulate(
    name: Annotated[Path, typer.Argument(help="Writes NAME.sigmf-meta and NAME.sigmf-data.")] = Path("simulated"),
    config: ConfigOption = None,
    overrides: SetOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a recording of that name.")] = False,
) -> None:
    """Make a SigMF capture with known truth.

    The scene is the `simulation` section of the settings, for example:

    \b
      --set simulation.channels=2 --set simulation.kind=real
      --set 'simulation.targets=[{bin: 3, frequency_hz: 500, snr_db: 10}]'

    The truth is stored in the metadata, under radar:truth.
    """
    from radar_pipeline.captures.sigmf_writer import SigmfWriter
    from radar_pipeline.cli.screen import progress_bar
    from radar_pipeline.simulation import Simulator

    simulator = Simulator(settings_from(config, overrides).simulation)
    scene, blocks = simulator.scene, simulator.blocks()
    base = name.with_suffix("") if name.suffix.lower() in (".sigmf", ".sigmf-meta", ".sigmf-data") else name
    first = next(blocks)
    try:
        size, free = scene.length * first.samples[0].nbytes, shutil.disk_usage(base.parent).free
        if size > free:
            raise InputError(f"the scene needs {size / 1e9:,.1f} GB, and {base.parent} has {free / 1e9:,.1f} GB free")
        for suffix in (".sigmf-meta", ".sigmf-data") if force else ():
            Path(f"{base}{suffix}").unlink(missing_ok=True)
        writer = SigmfWriter(base, first, {"radar:truth": scene.model_dump(mode="json")})
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists; choose another name, or replace it with --force") from None
    except OSError as error:
        raise InputError(f"cannot write {base}: {error.strerror}") from None
    with contextlib.closing(writer), progress_bar(base.name, scene.length) as advance:
        for block in itertools.chain([first], blocks):
            writer.write(block)
            writer.flush()
            advance(len(block))
    say(f"Wrote {writer.meta_path}: {scene.length:,} samples of {first.layout}.")
    for target in scene.targets or ():
        say(f"  bin {target.bin}: {target.frequency_hz:g} Hz at {target.snr_db:g} dB, from {target.start_s:g} s")
