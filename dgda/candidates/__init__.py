"""The first stage: one list of things that can be built. A plan is a choice of its rows."""

from dgda.candidates.listing import Candidates, Plan
from dgda.candidates.offers import KINDS, Candidate, Storage
from dgda.candidates.plans import choose, given_plan, read_plan, write_plan

__all__ = ["KINDS", "Candidate", "Candidates", "Plan", "Storage", "choose", "given_plan", "read_plan", "write_plan"]
