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

from advt_jax.sweeps.reporting.report import Table, flat, tables

Rows = list[dict[str, Any]]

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
}


def printable(text: str) -> str:
    """Replaces line breaks and terminal control codes by spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def terminal(rows: Rows) -> str:
    console = rich.console.Console(file=(text := io.StringIO()), width=10_000)
    for table in tables(rows):
        shown = rich.table.Table(title=table.title, title_justify="left", box=rich.box.SIMPLE_HEAD, pad_edge=False)
        for index, heading in enumerate(table.headings):
            shown.add_column(rich.text.Text(printable(heading)), justify="left" if index < table.labels else "right")
        for row in table.rows:
            shown.add_row(*(rich.text.Text(printable(entry)) for entry in row))
        console.print(shown)
    return "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines())


def markdown(rows: Rows) -> str:
    def line(entries: list[str]) -> str:
        escaped = (re.sub(r"([\\`*_\[\]<>|&~$#!@:])", r"\\\1", printable(entry)) for entry in entries)
        return f"| {' | '.join(escaped)} |\n"

    def write(table: Table) -> str:
        rule = "|" + "---|" * table.labels + "--:|" * (len(table.headings) - table.labels) + "\n"
        return f"{table.title}:\n\n{line(table.headings)}{rule}{''.join(map(line, table.rows))}"

    return "\n".join(map(write, tables(rows)))


def latex(rows: Rows) -> str:
    def line(entries: list[str]) -> str:
        return " & ".join("".join(_LATEX.get(c, c) for c in printable(entry)) for entry in entries) + " \\\\\n"

    def write(table: Table) -> str:
        columns = "l" * table.labels + "r" * (len(table.headings) - table.labels)
        return (
            f"% {table.title}\n\\begin{{tabular}}{{{columns}}}\n\\hline\n{line(table.headings)}\\hline\n"
            f"{''.join(map(line, table.rows))}\\hline\n\\end{{tabular}}\n"
        )

    return "\n".join(map(write, tables(rows)))


def spreadsheet(rows: Rows) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
        if not isinstance(value, str):
            return value
        return (
            f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")) else value
        )

    records = [flat(row) for row in rows]
    writer = csv.DictWriter(text := io.StringIO(), list(dict.fromkeys(name for record in records for name in record)))
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in record.items()} for record in records)
    return text.getvalue()


FORMATS: dict[str, Callable[[Rows], str]] = {
    "table": terminal,
    "markdown": markdown,
    "latex": latex,
    "csv": spreadsheet,
    "json": lambda rows: json.dumps(rows) + "\n",
}
