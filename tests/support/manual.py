"""The code in the manual's pages, so that tests run the text that users copy."""

import re

from support.programs import ROOT


def example(page, language, section=None):
    """Return the page's blocks in that language, or those of one section."""
    text = (ROOT / page).read_text()
    if section:
        text = text.split(f"\n## {section}\n")[1].partition("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
