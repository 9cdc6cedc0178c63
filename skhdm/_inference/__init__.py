"""From the record of estimates on: intervals and adjustments. No rows."""
