"""The text that the examples learn: the reference manual that ships with Python."""

from pydoc_data.topics import topics


def reference_manual() -> tuple[str, str]:
    """Return the training and validation texts. Repeated paragraphs are kept once."""
    paragraphs = list(dict.fromkeys(p for topic in topics.values() for p in topic.split("\n\n")))
    held_out = paragraphs[::20]
    del paragraphs[::20]
    return "\n\n".join(paragraphs), "\n\n".join(held_out)
