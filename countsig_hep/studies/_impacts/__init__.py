"""The impacts of the nuisance parameters on the fitted signal and on the sensitivity."""
