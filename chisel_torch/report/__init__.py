"""Descriptions, plots and the HTML report."""

from chisel_torch.report.description import describe
from chisel_torch.report.page import write_page
from chisel_torch.report.plots import plot_path

__all__ = ["describe", "plot_path", "write_page"]
