"""Carbon pools, emissions, and where their variance comes from."""
