"""Lines that open and close, detected and named from the voltages that PMUs report."""

from gridlane.detection.detector import OutageDetector
from gridlane.detection.findings import Disturbance, OutageEvent
from gridlane.detection.result import DetectionReport
from gridlane.detection.stream.recording import Recording, read_recording
from gridlane.detection.studies.evaluation import DetectionEvaluation, evaluate_detection
from gridlane.detection.studies.placement import PmuPlacement, place_pmus
from gridlane.detection.studies.simulation import fit_fluctuation, simulate_pmus

__all__ = [
    "DetectionEvaluation",
    "DetectionReport",
    "Disturbance",
    "OutageDetector",
    "OutageEvent",
    "PmuPlacement",
    "Recording",
    "evaluate_detection",
    "fit_fluctuation",
    "place_pmus",
    "read_recording",
    "simulate_pmus",
]
