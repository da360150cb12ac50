"""A fingerprint of text and tensors. Saved models hold one, so it must never change."""

import hashlib

from torch import Tensor


def digest(*parts: str | Tensor) -> str:
    """The SHA-256 of the parts' bytes, in hexadecimal."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else part.numpy(force=True).tobytes())
    return total.hexdigest()
