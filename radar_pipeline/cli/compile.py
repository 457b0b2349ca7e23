"""`radar-pipeline compile`."""

from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from


def compile_kernels(
    config: ConfigOption = None,
    overrides: SetOption = None,
    everything: Annotated[bool, typer.Option("--all", help="Every kernel, whatever the settings need.")] = False,
) -> None:
    """Compile the kernels ahead of their first use.

    They serve any later start by the same user, with the same NUMBA_CACHE_DIR, on a processor of the same model.
    """
    from radar_pipeline.pipeline.preflight import KERNELS, kernels_of, warm_up

    settings = settings_from(config, overrides)
    names = sorted(KERNELS if everything else kernels_of(settings))
    warm_up(names)
    say(f"These kernels are ready: {', '.join(names)}.")
