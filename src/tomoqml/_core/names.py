"""The kinds of figure, and safe printing of users' text. The command needs both before it loads any library."""

FIGURE_KINDS = ("spectra", "triangle", "residuals", "correlation", "windows")


def printable(text: str) -> str:
    """Return users' text as one line, with any control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
