"""Write a plugin package that installs, is listed and passes its own tests.

It offers one constraint set, a box made private by clipping, for you to replace.
"""

import argparse
import shlex


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("name", metavar="NAME", help="such as water-tank; it names the new folder")
    parser.add_argument(
        "--directory", default=".", metavar="DIR", help="where to make it (default: here)"
    )


def run(args: argparse.Namespace) -> int:
    """Write the package, and print the next steps."""
    from dpdist.testing import new_plugin

    folder = new_plugin(args.name, args.directory)
    print(f"Wrote {folder}. Next:\n")
    for step in (f"cd {shlex.quote(str(folder))}", 'pip install -e ".[test]"', "dpdist plugins"):
        print(f"    {step}")
    print("    pytest")
    return 0
