"""From a formula and a data frame to named columns: text, terms, lags and calendars."""
