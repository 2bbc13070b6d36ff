"""The one search: survey, estimate and refine, for one problem or a batch."""
