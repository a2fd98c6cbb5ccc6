"""Guesses a format from all of a log's rows together. The guarantee does not cover the guess."""

from dpdist._tables.context import Context, line_list
from dpdist._tables.file_formats import FileFormat
from dpdist._tables.table import Table
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers.sessions.format import LogFormat
from dpdist.problems.ev_charging.readers.sessions.rows import not_sessions

from . import amounts, ids, named_columns, times


def guess_format(table: Table, file: FileFormat, context: Context) -> tuple[LogFormat, str | None]:
    """Return a format for `table`, and the time zone that the file names, if any.

    The zone is returned separately because it may come from cells, which a format must not hold.
    Each part that is ambiguous adds a question to `context`, and the other parts are still guessed.
    """
    _check_width(table)
    named_columns.check(table, context)
    format, place = LogFormat(file=file), None
    with context.going_on():
        format, place = times.guess_times(table, format, context)
        remarks = not_sessions(table, format)
        if remarks.all():
            raise InputError("There are no rows with times.")
        if remarks.any():
            context.choose(f"Skipped totals or remarks on {line_list(table.lines[remarks])}.")
        table = table.keep(~remarks)
    for guess in (amounts.guess_energy, amounts.guess_power, ids.guess_ids, ids.guess_ocpp):
        with context.going_on():
            format = guess(table, format, context)
    return format, place


def _check_width(table: Table) -> None:
    long = table.having()
    if 2 * long.sum() > len(long):
        raise InputError(
            "Most rows have more cells than the header, such as line "
            f"{table.lines[long.argmax()]}. If decimal commas split the numbers, save the file "
            "with semicolons between cells. Otherwise, add the missing name to the header."
        )
