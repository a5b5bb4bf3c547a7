"""Lines that open and close, detected and named from the voltages that PMUs report."""

from gridlane.detection.detector import OutageDetector
from gridlane.detection.evaluation import DetectionEvaluation, evaluate_detection
from gridlane.detection.events import Disturbance, OutageEvent
from gridlane.detection.fitting import fit_fluctuation
from gridlane.detection.placement import PmuPlacement, place_pmus
from gridlane.detection.recording import Recording, read_recording
from gridlane.detection.result import DetectionReport
from gridlane.detection.simulation import simulate_pmus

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
