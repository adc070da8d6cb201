"""What every model shares: problems, blocks, engines, the driver, results and derivatives."""
