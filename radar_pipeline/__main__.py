"""`python -m radar_pipeline` is the `radar-pipeline` command."""

from radar_pipeline.cli import main

if __name__ == "__main__":
    main()
