"""How a scheduled result is checked against that call's input."""
