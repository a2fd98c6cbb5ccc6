import pytest


@pytest.fixture
def write(tmp_path):
    """Save lines of text, or bytes, and return the path."""

    def save(*lines, name="file.csv", encoding="utf-8"):
        path = tmp_path / name
        raw = isinstance(lines[0], bytes)
        path.write_bytes(lines[0] if raw else ("\n".join(lines) + "\n").encode(encoding))
        return path

    return save
