"""The `fdfd` command."""

import argparse
from collections.abc import Sequence

from _fastmesh import command
from . import demo, gds


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="fdfd", description="A 2D Maxwell solver.")
    return command.main(parser, [demo, gds], argv, "warning")
