"""A Markdown extension that turns equations into MathML, so that the manual needs no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _Render(Postprocessor):
    def run(self, text):
        def render(match):
            display = "block" if match[1] == "div" else "inline"
            return convert(html.unescape(match[2]), display=display)

        return _EQUATION.sub(render, text)


class MathML(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(_Render(md), "mathml", 0)


makeExtension = MathML
