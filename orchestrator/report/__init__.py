"""What a campaign found, as one HTML page and as the paper's figures."""

from orchestrator.report.outputs import attachments, write_figures, write_report

__all__ = ["attachments", "write_figures", "write_report"]
