"""What the detectors share: suspects, thresholds, alarms and verdicts."""
