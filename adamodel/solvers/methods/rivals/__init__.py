"""The methods that the paper (arXiv 2301.04431) compares against, with the settings of its experiments."""
