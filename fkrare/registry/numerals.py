"""Numbers as people type them."""


def parse_number(text: str) -> float:
    """What `float` reads, or a percentage. It raises `ValueError` for anything else."""
    text = text.strip()
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)
