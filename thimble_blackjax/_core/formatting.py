"""Numbers with errors, and tables of them, as text and HTML."""

import html
import math
from collections.abc import Sequence


def with_error(value: float, error: float) -> str:
    """``0.575(6)``: two digits of the error if it starts with 1 or 2, otherwise one."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.4g}({error:.1g})"
    if error <= 1e-14 * abs(value):
        return f"{value + 0.0:.12g}"
    leading, power = f"{error:.1e}".split("e")
    last = int(power) - (float(leading) < 3)  # the decimal place of the last digit shown
    magnitude = math.floor(math.log10(max(abs(value), error)))
    exponent = magnitude if magnitude < -4 or last > 0 else 0
    decimals = max(exponent - last, 0)
    digits = round(error / 10.0 ** (exponent - decimals))
    # An error that spans the decimal point keeps it: 12.3(1.5).
    shown = f"{digits / 10:.1f}" if decimals == 1 and digits >= 10 else str(digits)
    text = f"{value / 10.0**exponent:z.{decimals}f}({shown})"
    return f"{text}e{exponent}" if exponent else text


def complex_with_error(value: complex, error: complex) -> str:
    """Both parts with their errors; a part that is zero to rounding is left out."""
    negligible = 1e-13 * abs(value)
    real = with_error(value.real, error.real)
    if abs(value.imag) + error.imag <= negligible:
        return real
    imaginary = with_error(value.imag, error.imag) + "i"
    if abs(value.real) + error.real <= negligible:
        return imaginary
    return f"{real} - {imaginary[1:]}" if imaginary.startswith("-") else f"{real} + {imaginary}"


def complex_number(value: complex) -> str:
    """Six digits of each part that is not negligible."""
    if abs(value.imag) <= 1e-10 * abs(value):
        return f"{value.real:z.6g}"
    if abs(value.real) <= 1e-10 * abs(value):
        return f"{value.imag:.6g}i"
    return f"{value.real:.6g} {'-' if value.imag < 0 else '+'} {abs(value.imag):.6g}i"


def printable(text: str) -> str:
    """``text`` on one line, with control characters spelled out so that no terminal obeys them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def element_name(name: str, index: Sequence[object]) -> str:
    """``name``, or ``name[1, 2]`` for an element of an array."""
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """A table headed by its first row. The classes keep notebooks from typesetting ``$``."""

    def line(row: Sequence[str], tag: str) -> str:
        cells = (html.escape(printable(cell)).replace("$", "<span>$</span>") for cell in row)
        text = "".join(f'<{tag} style="text-align:left">{cell}</{tag}>' for cell in cells)
        return f"<tr>{text}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    )
