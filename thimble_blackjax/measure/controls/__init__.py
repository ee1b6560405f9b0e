"""Control variates: residuals of Schwinger-Dyson identities, which take the noise out of means."""
