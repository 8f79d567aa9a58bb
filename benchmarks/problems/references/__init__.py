"""The stored answers, and the scripts that make them."""
