"""Limits on input, set well above real use so that a wrong file is refused quickly."""

MAX_COLUMNS = 10_000
MAX_LINE_LENGTH = 1_000_000
