"""What an existing tariff does to each true group, from sums by group. Start at `findings`."""
