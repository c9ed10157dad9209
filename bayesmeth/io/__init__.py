"""Sites from files, and their covariates from annotations."""
