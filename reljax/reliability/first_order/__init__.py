"""Methods that linearise the limit state: FORM, SORM, inverse FORM and the mean-value index."""
