"""Fault campaigns: many runs of a study over its faults, and what they show."""

from ftcopt.campaign.runner import CampaignResult, run_campaign

__all__ = ["CampaignResult", "run_campaign"]
