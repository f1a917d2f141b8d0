"""The `hopsight` command, which is also `python -m hopsight`."""

from .api import program


def main() -> None:
    program("launcher", "cli").main()


if __name__ == "__main__":
    main()
