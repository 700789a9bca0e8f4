"""A released path to :mod:`ftcopt.campaign`."""

from ftcopt.exports import on_first_use

__all__ = ["CampaignResult", "run_campaign"]  # noqa: F822
__getattr__ = on_first_use(__name__, {"CampaignResult": "campaign", "run_campaign": "campaign"})
