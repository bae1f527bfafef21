"""`plan` and `evaluate` without the checks and the report, for tests that are about something else."""

import dgda

KEYS = {"validation.samples": 0, "report.explain": "none", "report.html": False}


def plan(*study, overrides=None, **options):
    return dgda.plan(*study, overrides=KEYS | (overrides or {}), **options)


def evaluate(*study, overrides=None, **options):
    return dgda.evaluate(*study, overrides=KEYS | (overrides or {}), **options)
