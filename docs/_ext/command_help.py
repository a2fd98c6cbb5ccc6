"""A Sphinx directive that shows a command's own ``--help``, so that the two cannot differ."""

import contextlib
import io
import os
from unittest import mock

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from dpdist.cli import main

_COLUMNS = "100"


class CommandHelp(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        self.env.note_reread()
        printed = io.StringIO()
        with mock.patch.dict(os.environ, COLUMNS=_COLUMNS), contextlib.redirect_stdout(printed):
            status = main([self.arguments[0], "--help"])
        if status:
            raise self.error(f"dpdist has no command {self.arguments[0]!r}")
        return [nodes.literal_block(text=printed.getvalue(), language="text")]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("command-help", CommandHelp)
    return {"parallel_read_safe": True}
