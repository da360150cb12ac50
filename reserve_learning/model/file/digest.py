"""A fingerprint of text and tensors. Saved models hold one, so it must never change."""

import hashlib
from collections.abc import Mapping

from torch import Tensor


def digest(*parts: str | Tensor) -> str:
    """The SHA-256 of the parts' bytes, in hexadecimal."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else part.numpy(force=True).tobytes())
    return total.hexdigest()


def checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    """The digest of a file's header and tensors."""
    return digest(text, *(tensors[name] for name in sorted(tensors)))
