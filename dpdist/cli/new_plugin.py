"""Start a new plugin package.

The package installs and passes its conformance checks as it is. It holds one
simple component, and a README that says what to replace. The component is:

  constraint-set  a box, made private by clipping
  objective       the squared distance from a target
  mechanism       Laplace noise in floating point
  schedule        step sizes that fall as 1/k
  algorithm       gradient steps on the signal
"""

import argparse
import shlex

from dpdist.testing._scaffold.write import KINDS, new_plugin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("name", metavar="NAME", help="The name of the package and its folder, such as water-tank.")
    add(
        "--kind",
        default="constraint-set",
        help=f"The kind of component: {', '.join(KINDS)}. Default: %(default)s.",
    )
    add(
        "--directory",
        default=".",
        metavar="DIR",
        help="The existing folder in which to create the package. Default: the current folder.",
    )


def run(args: argparse.Namespace) -> int:
    """Write the package, and print the next steps."""
    folder = new_plugin(args.name, args.directory, kind=args.kind)
    print(f"Wrote {folder}. Next:\n")
    for step in (f"cd {shlex.quote(str(folder))}", 'pip install -e ".[test]"', "dpdist plugins"):
        print(f"    {step}")
    print("    pytest")
    return 0
