"""The methods for any square matrix. Each member comes with its directions below it, if any."""
