"""Descriptions, plots and the HTML report."""

from chisel_torch.report.description import describe
from chisel_torch.report.page import path_pictures, write_page
from chisel_torch.report.plots import plot_path

__all__ = ["describe", "path_pictures", "plot_path", "write_page"]
