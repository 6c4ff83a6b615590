"""Files that are written whole, digests of content, and the cache."""
