"""A fingerprint of the C++ sources. The build reads this file too, so it imports nothing of the package."""

import zlib
from pathlib import Path


def digest(folder: Path) -> str:
    """Return a name that changes whenever a source file in the folder does."""
    files = sorted(path.name for path in folder.glob("*") if path.suffix in (".h", ".cpp"))
    return f"crc{zlib.crc32(b''.join((folder / name).read_bytes() for name in files)):08x}"
