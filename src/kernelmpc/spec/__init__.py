"""The problem file: its text, keys, expressions and limits."""
