"""Writes a report's tables as text. Labels come from users, so each format escapes them to stay plain text."""

import csv
import io
import json
import re
from collections.abc import Callable
from typing import Any

import rich.box
import rich.console
import rich.table
import rich.text

from advt_jax.sweeps.reporting.report import Bold, Printout, Table

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After the \\ of the row above, these two would be read as its options.
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
}


def printable(text: str) -> str:
    """Replaces line breaks and terminal control codes by spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def terminal(report: Printout) -> str:
    console = rich.console.Console(file=(text := io.StringIO()), width=10_000)
    for table in report.tables:
        shown = rich.table.Table(title=table.title, title_justify="left", box=rich.box.SIMPLE_HEAD, pad_edge=False)
        for index, heading in enumerate(table.headings):
            shown.add_column(rich.text.Text(printable(heading)), justify="left" if index < table.labels else "right")
        for row in table.rows:
            shown.add_row(
                *(rich.text.Text(f"*{entry}*" if isinstance(entry, Bold) else printable(entry)) for entry in row)
            )
        console.print(shown)
    return "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines())


def markdown(report: Printout) -> str:
    def escaped(entry: str) -> str:
        text = re.sub(r"([\\`*_\[\]<>|&~$#!@:])", r"\\\1", printable(entry))
        return f"**{text}**" if isinstance(entry, Bold) else text

    def line(entries: list[str]) -> str:
        return f"| {' | '.join(map(escaped, entries))} |\n"

    def write(table: Table) -> str:
        rule = "|" + "---|" * table.labels + "--:|" * (len(table.headings) - table.labels) + "\n"
        return f"{escaped(table.title)}:\n\n{line(table.headings)}{rule}{''.join(map(line, table.rows))}"

    return "\n".join(map(write, report.tables))


def latex(report: Printout) -> str:
    def escaped(entry: str) -> str:
        text = "".join(_LATEX.get(character, character) for character in printable(entry))
        text = re.sub(r"^-(?=\d)", "$-$", text)
        return f"\\textbf{{{text}}}" if isinstance(entry, Bold) else text

    def line(entries: list[str]) -> str:
        return " & ".join(map(escaped, entries)) + " \\\\\n"

    def write(table: Table) -> str:
        columns = "l" * table.labels + "r" * (len(table.headings) - table.labels)
        return (
            f"% {printable(table.title)}\n\\begin{{tabular}}{{{columns}}}\n\\hline\n{line(table.headings)}\\hline\n"
            f"{''.join(map(line, table.rows))}\\hline\n\\end{{tabular}}\n"
        )

    return "\n".join(map(write, report.tables))


def spreadsheet(report: Printout) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
        if not isinstance(value, str):
            return value
        return (
            f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")) else value
        )

    records = report.flat_records
    names = list(dict.fromkeys(name for record in records for name in record))
    writer = csv.DictWriter(text := io.StringIO(), names)
    writer.writerow({name: inert(name) for name in names})
    writer.writerows({name: inert(value) for name, value in record.items()} for record in records)
    return text.getvalue()


FORMATS: dict[str, Callable[[Printout], str]] = {
    "table": terminal,
    "markdown": markdown,
    "latex": latex,
    "csv": spreadsheet,
    "json": lambda report: json.dumps(report.records) + "\n",
}
