"""The page of a plan's answers."""

from collections.abc import Mapping
from typing import Any

from peerd.report import estimates
from peerd.report.page import template


def render_study(title: str, answers: Mapping[str, Any]) -> str:
    return template("study.html").render(title=title, answers=answers, estimates=estimates)
