"""The paper's figures, each a short program on the public API."""
