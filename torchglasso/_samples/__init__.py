"""From samples to S."""
