"""A hook for mkdocs that typesets equations as MathML, so that the site needs no script or font."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.typeset")

# pymdownx.arithmatex writes $...$ as a span that holds \(...\), and $$...$$ as a div with \[...\].
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# MathML puts no space between the name of a function and its argument.
FUNCTION = re.compile(r"<mi>(?:ln|log|exp|cos|sin)</mi>(?=<m[is])")


def on_page_content(content, page, **_):
    """Replace each equation of a page by its MathML."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2]).strip()
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # latex2mathml prints a command that it does not know
            log.warning("%s: cannot typeset %s", page.file.src_uri, latex)
        mathml = FUNCTION.sub(r'\g<0><mspace width="0.17em" />', mathml)
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(typeset, content)
