from dataclasses import dataclass
from datetime import datetime, timezone

from .query_service import load_all_decisions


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
    rows = await load_all_decisions(request.category)
    stats = ConfidenceStats(len(rows), max((row["confidence"] for row in rows), default=0.0))
    reviewed = sum(row["status"] == "reviewed" for row in rows)
    return GetCalibrationResponse(stats, reviewed, datetime.now(timezone.utc).isoformat())
