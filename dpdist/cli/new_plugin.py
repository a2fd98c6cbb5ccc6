"""Write a plugin package that installs, is listed and passes its own tests.

It offers one simple component of the chosen kind, for you to replace.
"""

import argparse
import shlex

from dpdist.testing._scaffold.write import KINDS, new_plugin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("name", metavar="NAME", help="such as water-tank; it names the new folder")
    parser.add_argument(
        "--kind", default="constraint-set", help=f"{', '.join(KINDS)} (default: %(default)s)"
    )
    parser.add_argument(
        "--directory", default=".", metavar="DIR", help="where to make it (default: here)"
    )


def run(args: argparse.Namespace) -> int:
    """Write the package, and print the next steps."""
    folder = new_plugin(args.name, args.directory, kind=args.kind)
    print(f"Wrote {folder}. Next:\n")
    for step in (f"cd {shlex.quote(str(folder))}", 'pip install -e ".[test]"', "dpdist plugins"):
        print(f"    {step}")
    print("    pytest")
    return 0
