"""The names under which the scripts still know the description and the summary."""

from kernelmpc.report.description import notices, problem_in_words
from kernelmpc.report.summary import summary_lines as verdict_in_words

__all__ = ["notices", "problem_in_words", "verdict_in_words"]
