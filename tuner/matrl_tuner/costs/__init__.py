"""What a schedule costs: measured prices, and a model that adds them up."""
