"""List the installed plugins.

Shows each plugin's package, the components that it offers, and any problems
in loading it. A broken plugin affects no other plugin and no command.
"""

import argparse
import textwrap

from dpdist import registry


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "--check", action="store_true", help="Exit with status 1 if any plugin has a problem."
    )


def run(args: argparse.Namespace) -> int:
    """Print each plugin."""
    plugins = registry.plugins()
    for plugin in plugins:
        state = (
            "" if not plugin.problems else "  PARTLY FAILED" if plugin.components else "  FAILED"
        )
        print(f"{plugin.name} ({plugin.distribution} {plugin.version}){state}")
        for kind, names in plugin.components.items():
            print(f"  {kind.replace('_', ' ')}: {', '.join(names)}")
        for problem in plugin.problems:
            print(textwrap.indent(f"problem: {problem}", "  "))
    failed = sum(bool(plugin.problems) for plugin in plugins)
    print(f"\n{len(plugins)} installed, {failed} with problems.")
    return int(args.check and failed > 0)
