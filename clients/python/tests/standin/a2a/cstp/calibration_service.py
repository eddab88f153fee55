from dataclasses import dataclass
from datetime import datetime, timezone

from .storage.factory import get_decision_store


@dataclass
class GetCalibrationRequest:
    category: str | None = None


@dataclass
class ConfidenceStats:
    count: int
    max: float


@dataclass
class GetCalibrationResponse:
    confidence_stats: ConfidenceStats
    reviewed: int
    query_time: str


async def get_calibration(request, decisions_path=None):
    rows = await get_decision_store().list(None)
    rows = [row for row in rows if request.category in (None, row["category"])]
    stats = ConfidenceStats(len(rows), max((row["confidence"] for row in rows), default=0.0))
    reviewed = sum(row["status"] == "reviewed" for row in rows)
    return GetCalibrationResponse(stats, reviewed, datetime.now(timezone.utc).isoformat())
