"""Users' text in a picture."""

from advt_jax.sweeps.reporting.formats import printable


def as_text(label: object) -> str:
    return printable(str(label)).replace("$", r"\$")  # Or Matplotlib would read it as mathematics.
