"""What a fit returns: results, summaries, comparisons, Wald tests, exports and plots."""
