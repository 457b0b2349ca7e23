"""`python -m radar_drivers` is the `radar-driver` command."""

from radar_drivers.cli import main

if __name__ == "__main__":
    main()
