"""Make the site: a page for each report, the findings, the manual, the reference and the search."""
