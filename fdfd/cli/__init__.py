"""The `fdfd` command."""

import argparse
from collections.abc import Sequence

from _fastmesh import command
from . import demo, gds


def new_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fdfd", description="A 2D Maxwell solver.")
    return command.with_commands(parser, [demo, gds])


def main(argv: Sequence[str] | None = None) -> int:
    return command.main(new_parser(), argv, "warning")
