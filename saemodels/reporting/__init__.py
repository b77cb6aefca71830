"""Plots, maps, workbooks and reports. They are methods of results and of `AreaEstimates`."""
