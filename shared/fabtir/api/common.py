"""What every resource uses: times, pages and errors."""

from fabtir.bodies import Answer, Page, Problem, Question, Time

__all__ = ["Answer", "Page", "Problem", "Question", "Time"]
