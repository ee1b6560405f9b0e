"""Show NumPy-style docstrings as Markdown definition lists.

Griffe's own parser gives each name in "a, b" the type and default of the first, and reads a Returns
section in prose as one type a line.
"""

import re

import griffe


class DefinitionLists(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(r"^(\w+)\n-{3,}$", r"**\1**\n", obj.docstring.value, flags=re.MULTILINE)
            text = re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)
            # A term is a line that stands directly above an indented one.
            obj.docstring.value = re.sub(r"^(\S.*)\n    ", r"\n\1\n:   ", text, flags=re.MULTILINE)
