"""The chapters of report.html for stage results. Most are drawn from findings, which can be stored."""
