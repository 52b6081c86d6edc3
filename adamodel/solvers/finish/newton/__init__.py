"""The Newton polish: the proximal method of multipliers, with semismooth Newton steps inside."""
