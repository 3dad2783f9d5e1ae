"""Where `apcstan` and `python -m apcstan` begin."""

from apcstan.output import interruption


def run() -> None:
    with interruption.quiet_exit():
        from apcstan.output.cli.main import main

    main(prog_name="apcstan")


if __name__ == "__main__":
    run()
