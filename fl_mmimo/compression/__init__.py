"""Unbiased rounding and entropy coding of arrays. It needs numpy alone."""
